package trail_test

import (
	"fmt"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"imp/internal/cli/listing"
	"imp/internal/monitor/record"
	"imp/internal/node/cgroup"
	. "imp/internal/trail"
)

// ran returns a launch of job 1 between two minutes. Its id names its host.
func ran(host string, from, to, exit, endSignal int, oomKills int64) []record.Record {
	start := record.Record{Event: record.Start, ID: host, Host: host, Job: "1", Time: noon.Add(time.Duration(from) * time.Minute)}
	end := start
	end.Event, end.Time, end.Exit, end.EndSignal = record.End, noon.Add(time.Duration(to)*time.Minute), &exit, endSignal
	end.Cgroup = &cgroup.Totals{OOMKills: &oomKills}
	return []record.Record{start, end}
}

// forEachInput gives the text as a file, as a pipe and as a store.
func forEachInput(t *testing.T, text string, test func(list func(Query) string)) {
	store := storeOf(t, Query{Paths: []string{saved(t, text)}})
	for _, path := range []func(*testing.T, string) string{saved, piped, func(*testing.T, string) string { return store }} {
		test(func(q Query) string {
			q.Paths, q.Now = []string{path(t, text)}, noon.Add(6*time.Hour)
			return output(t, q)
		})
	}
}

func TestCauses(t *testing.T) {
	text := trailOf(t, ran("trapped", 0, 1, 0, 14, 0)...) + trailOf(t, ran("late", 0, 1, 142, 14, 1)...) +
		trailOf(t, ran("term", 0, 1, 143, 15, 0)...) + trailOf(t, ran("memory", 0, 1, 137, 15, 1)...) +
		trailOf(t, ran("own", 0, 1, 143, 0, 0)...) +
		trailOf(t, record.Record{Event: record.Refuse, ID: "early", Host: "early", EndSignal: 10})
	forEachInput(t, text, func(list func(Query) string) {
		for causes, want := range map[string]string{"timeout": "trapped late", "cancel": "term early", "oom,cancel": "term memory early"} {
			if got := strings.Join(idsIn(list(Query{Filter: filterOf(t, "cause="+causes), Format: brief})), " "); got != want {
				t.Errorf("%s: %q, want %q", causes, got, want)
			}
		}
		trapped := Filter{IDs: []string{"trapped"}}
		if got := list(Query{Filter: trapped, Format: listing.JSON{}}); !strings.Contains(got, `"outcome":"ok","cause":"timeout"`) {
			t.Error(got)
		}
		if got := list(Query{Filter: trapped, Format: testTable()}); !strings.HasSuffix(got, " exec # timeout\n") {
			t.Error(got)
		}
		if got := "\n" + list(Query{SumBy: "cause", Format: testTable()}) + list(Query{SumBy: "outcome", Format: testTable()}); got != `
CAUSE         LAUNCHES         CPU  MEMORY     RUNTIME      OK  FAILED  KILLED  REFUSED  UNFINISHED
oom                  1      0.000s       -      0.000s       0       1       0        0           0
cancel               2      0.000s       -      0.000s       0       1       0        1           0
timeout              2      0.000s       -      0.000s       1       1       0        0           0
-                    1      0.000s       -      0.000s       0       1       0        0           0
OUTCOME       LAUNCHES         CPU  MEMORY     RUNTIME      OK  FAILED  KILLED  REFUSED  UNFINISHED
ok                   1      0.000s       -      0.000s       1       0       0        0           0
failed               4      0.000s       -      0.000s       0       4       0        0           0
refused              1      0.000s       -      0.000s       0       0       0        1           0
` {
			t.Error(got)
		}
	})
}

func TestTheStoryNamesWhatFailedFirst(t *testing.T) {
	for want, launches := range map[string][][]record.Record{
		"None failed.": {ran("n1", 0, 1, 0, 0, 0), ran("n2", 0, 1, 0, 0, 0)},
		"First to fail: shell on n2 at 13:03:00, failed:137 # SIGKILL # out of memory": {ran("n1", 0, 2, 143, 15, 0), ran("n2", 0, 3, 137, 15, 1)},
		"First to fail: shell on n1 at 13:02:00, failed:143 # cancel, SIGTERM":         {ran("n1", 0, 2, 143, 15, 0), ran("n2", 3, 4, 1, 0, 0)},
		"First to fail: shell on n2 at 13:01:00, ok # timeout":                         {ran("n1", 0, 2, 0, 14, 0), ran("n2", 0, 1, 0, 14, 0)},
	} {
		table := testTable()
		table.OneJob = true
		path := saved(t, trailOf(t, launches[0]...)+trailOf(t, launches[1]...))
		got := output(t, Query{Paths: []string{path}, Filter: Filter{Jobs: []uint64{1}}, Format: table})
		if !strings.HasSuffix(got, "\nJob ƒ2: 2 launches on 2 nodes. "+want+"\n") {
			t.Errorf("want %q:\n%s", want, got)
		}
	}
}

func TestALaunchIsLostOnceItsHostLaunchesInAnotherBoot(t *testing.T) {
	start := func(id, host, boot, job string, hour int) record.Record {
		r := record.Record{Event: record.Start, ID: id, Host: host, Job: job, Time: noon.Add(time.Duration(hour) * time.Hour)}
		if boot != "" {
			r.Monitor = &record.Process{PID: 1, BootID: boot}
		}
		return r
	}
	text := trailOf(t, start("upgraded", "n2", "", "1", 0), start("lost", "n1", "a", "1", 1), start("other", "n2", "b", "1", 1),
		start("after", "n1", "c", "2", 3), start("same", "n2", "b", "2", 3))
	forEachInput(t, text, func(list func(Query) string) {
		for settings, want := range map[string]string{
			"running": "upgraded other after same", "running job=1": "upgraded other", "running host=n1 since=14:00": "lost after",
		} {
			if got := strings.Join(idsIn(list(Query{Filter: filterOf(t, settings), Format: brief})), " "); got != want {
				t.Errorf("%s: %q, want %q", settings, got, want)
			}
		}
		if got := list(Query{Filter: filterOf(t, "job=1"), Format: listing.JSON{}}); strings.Count(got, `"state":"lost"`) != 1 {
			t.Error(got)
		}
		if got := list(Query{Filter: filterOf(t, "running host=n1"), SumBy: "host", Format: listing.JSON{}}); !strings.Contains(got, `"launches":1,`) {
			t.Error(got)
		}
	})
	if got := strings.Join(walked(t, filterOf(t, "running job=1"), saved(t, text), 1), " "); got != "upgraded other" {
		t.Errorf("a walk gives %q", got)
	}
	store := storeOf(t, Query{Paths: []string{saved(t, text)}})
	if got := ask(t, store, "SELECT group_concat(id) FROM launches WHERE state = 'lost'"); got != "lost" {
		t.Errorf("the view has %q", got)
	}
}

func TestManyBootsTakeLittleMemory(t *testing.T) {
	var records []record.Record
	for i := range 20_000 {
		id := fmt.Sprint(i)
		records = append(records, record.Record{
			Event: record.Start, ID: id, Host: "n" + id, Monitor: &record.Process{BootID: id}, Digest: strings.Repeat("x", 2000),
		})
	}
	q := Query{Paths: []string{saved(t, trailOf(t, records...))}, SumBy: "user", Format: listing.JSON{}}
	var heap []uint64
	q.Progress = func(int64) {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		heap = append(heap, stats.HeapAlloc)
	}
	output(t, q)
	if growth := slices.Max(heap) - heap[0]; growth > 12<<20 {
		t.Errorf("the heap grew by %d MiB", growth>>20)
	}
}

func TestTrialsAndFaultsOfOneUserAreShown(t *testing.T) {
	text := trailOf(t, record.Record{Event: record.Start, ID: "a", Args: []string{"--help", "imp-doctor-trial"}},
		record.Record{Event: record.Refuse, ID: "b", Fault: record.NodeFault, OneUser: true},
		record.Record{Event: record.Refuse, ID: "c", Fault: record.NodeFault})
	q := Query{Paths: []string{storeOf(t, Query{Paths: []string{saved(t, text)}})}, Format: testTable()}
	if got := ask(t, q.Paths[0], "SELECT group_concat(id || trial || one_user) FROM (SELECT * FROM launches ORDER BY id)"); got != "a10,b01,c00" {
		t.Error(got)
	}
	if got := output(t, q); strings.Count(got, "  trial  ") != 1 {
		t.Error(got)
	}
	q.Format = listing.JSON{}
	if got := output(t, q); strings.Count(got, `"trial":true`) != 1 {
		t.Error(got)
	}
}
