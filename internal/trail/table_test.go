package trail_test

import (
	"cmp"
	"regexp"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"imp/internal/cli/listing"
	"imp/internal/monitor/record"
	"imp/internal/node/cgroup"
	. "imp/internal/trail"
)

func testTable() *listing.Table {
	return &listing.Table{Now: noon.In(time.FixedZone("", 3600)), JobPrefix: "ƒ", NameOf: func(uid uint32) string {
		return map[uint32]string{500: "flux", 1001: "alice"}[uid]
	}}
}

func expectTable(t *testing.T, want string, records ...record.Record) {
	t.Helper()
	out, _, err := runOn(t, trailOf(t, records...), Query{Format: testTable()})
	if err != nil || "\n"+out != want {
		t.Errorf("%v\n%s", err, out)
	}
}

func TestTable(t *testing.T) {
	job := record.Record{Event: record.Start, Owner: 500, User: new(uint32(1001)), Shell: "/bin/shell", Args: []string{"x1"}, Credential: "MUNGE:x:"}
	a, b, c := job, job, job
	a.ID, b.ID, c.ID = "aaaaaaaaaaaa", "b", "c"
	c.Credential, c.User, c.Args, c.Truncated = "", new(uint32(7)), []string{"two words", "", "#", "\x1b[2J\n", "12"}, true
	expectTable(t, `
TIME                 ID        OWNER     USER      OUTCOME       RUNTIME  FLAGS      COMMAND
2026-12-01T13:00:00  aaaaaaaa  flux      alice     failed:2       1h2m5s  replay:2   exec /bin/shell x1
2026-12-01T13:00:00  b         flux      alice     killed:15      0.250s  replay:2   exec /bin/shell x1 # SIGTERM
2026-12-01T13:00:00  c         flux      7         unfinished          -  -          exec /bin/shell "two words" "" "#" "\x1b[2J\n" 12 ...
2026-12-01T13:00:00  d         alice     -         refused             -  -          run repair # no\nsuch
`, a, b, c,
		record.Record{Event: record.End, ID: a.ID, Exit: new(2), Runtime: 3725.5},
		record.Record{Event: record.End, ID: b.ID, Signal: 15, Runtime: 0.25},
		record.Record{Event: record.Refuse, ID: "d", Owner: 1001, Command: "run", Name: "repair", Shell: "/bin/x", Reason: "no\nsuch"},
	)
}

func TestTableOfJobsOnSeveralHosts(t *testing.T) {
	alice := new(uint32(1001))
	ranOut := &cgroup.Totals{PeakBytes: new(int64(512 << 20)), OOMKills: new(int64(2))}
	expectTable(t, `
TIME                 HOST    ID        OWNER     USER      OUTCOME       RUNTIME  FLAGS      JOB           COMMAND
2026-12-01T13:00:00  n1      a         flux      0         unfinished          -  for:alice  ƒJziHPm1      run prolog
2026-12-01T13:00:00  node10  b         flux      alice     killed:9       0.000s  oom:2      ƒJziHPm1      exec sh 685047283712 # SIGKILL # out of memory, at a peak of 512 MiB
2026-12-01T13:00:00  n1      c         flux      alice     ok             0.000s  -          ƒjpXCZedGfVQ  exec
2026-12-01T13:00:00  "\n"    d         flux      alice?    refused             -  unproven   -             exec
`,
		record.Record{Event: record.Start, ID: "a", Host: "n1", Owner: 500, User: new(uint32(0)), Command: "run", Name: "prolog", Job: "685047283712", JobUser: alice},
		record.Record{Event: record.End, ID: "b", Host: "node10", Owner: 500, User: alice, Shell: "sh", Args: []string{"685047283712"}, Signal: 9, Cgroup: ranOut},
		record.Record{Event: record.End, ID: "c", Host: "n1", Owner: 500, User: alice, Job: "18446744073709551615", Exit: new(0), Cgroup: &cgroup.Totals{OOMKills: new(int64(0))}},
		record.Record{Event: record.Refuse, ID: "d", Host: "\n", Owner: 500, ClaimedUser: alice},
	)
}

func usageTrail(t *testing.T) string {
	end := func(id, host string, user uint32, exit int, cpu float64, kib int64, runtime float64) record.Record {
		return record.Record{
			Event: record.End, ID: id, Host: host, Owner: 500, User: &user, Exit: &exit, Runtime: runtime, Job: "685047283712", Args: []string{"685047283712"},
			Shell: "/usr/libexec/flux/flux-shell", Usage: &record.Usage{UserSeconds: cpu, SystemSeconds: 0.1, MaxRSSKiB: kib},
		}
	}
	inCgroup := end("c", "n2", 7, 0, 0.2, 10, 3)
	inCgroup.Cgroup = &cgroup.Totals{PeakBytes: new(int64(8 << 30))}
	return saved(t, trailOf(t, end("a", "n10", 1001, 143, 4000, 2048, 1), end("b", "n2", 1001, 0, 1, 4096, 2), inCgroup,
		record.Record{Event: record.Refuse, ID: "d", Host: "n2", Owner: 500, Shell: "/bin/漢字", Reason: "the shell is not in exec.allowed-shells, and so this launch was refused"}))
}

func TestSums(t *testing.T) {
	q := Query{Paths: []string{usageTrail(t)}, SumBy: "user", Order: ByMemory, Format: listing.JSON{}}
	if got := output(t, q); got != `{"user":7,"launches":1,"cpu_seconds":0.3,"peak_memory_bytes":8589934592,"runtime":3,"outcomes":{"failed":0,"killed":0,"ok":1,"refused":0,"unfinished":0}}
{"user":1001,"launches":2,"cpu_seconds":4001.2,"peak_memory_bytes":4194304,"runtime":3,"outcomes":{"failed":1,"killed":0,"ok":1,"refused":0,"unfinished":0}}
{"user":null,"launches":1,"cpu_seconds":0,"peak_memory_bytes":0,"runtime":0,"outcomes":{"failed":0,"killed":0,"ok":0,"refused":1,"unfinished":0}}
` {
		t.Error(got)
	}
	for _, c := range []struct {
		by    Grouping
		order Order
		want  string
	}{
		{"user", ByCPU, "1001 7 null"}, {"host", ByTime, `"n2" "n10"`}, {"host", ByCPU, `"n10" "n2"`}, {"job", ByRuntime, `"685047283712" null`},
		{"reason", ByTime, `"the null`}, {"", ByCPU, `"a" "b" "c" "d"`}, {"", ByMemory, `"c" "b" "a" "d"`}, {"", ByRuntime, `"c" "b" "a" "d"`},
	} {
		q.SumBy, q.Order = c.by, c.order
		var keys []string
		for _, found := range regexp.MustCompile(`(?m)^\{"`+cmp.Or(string(c.by), "id")+`":([^, ]+)`).FindAllStringSubmatch(output(t, q), -1) {
			keys = append(keys, found[1])
		}
		if got := strings.Join(keys, " "); got != c.want {
			t.Errorf("%+v: %s", c, got)
		}
	}
}

func TestTablesFitATerminal(t *testing.T) {
	path := usageTrail(t)
	show := func(width int, by Grouping, oneJob bool) string {
		table := testTable()
		table.Width, table.OneJob = width, oneJob
		return output(t, Query{Paths: []string{path}, SumBy: by, Format: table})
	}
	if got := "\n" + show(80, "", false) + show(80, "", true) + show(80, "user", false) + show(80, "reason", false); got != `
TIME           HOST USER     OUTCOME      RUNTIME JOB          COMMAND
12-01 13:00:00 n10  alice    failed:143    1.000s ƒJziHPm1     exec... # SIGTERM
12-01 13:00:00 n2   alice    ok            2.000s ƒJziHPm1     exec flux-shell
12-01 13:00:00 n2   7        ok            3.000s ƒJziHPm1     exec flux-shell
12-01 13:00:00 n2   -        refused # the shell is not in exec.allowed-shells,
    and so this launch was refused
TIME           HOST OUTCOME      RUNTIME       CPU MEMORY COMMAND
12-01 13:00:00 n10  failed:143    1.000s   1h6m40s   2.0M exec flux... # SIGTERM
12-01 13:00:00 n2   ok            2.000s    1.100s   4.0M exec flux-shell
12-01 13:00:00 n2   ok            3.000s    0.300s   8.0G exec flux-shell
12-01 13:00:00 n2   refused # the shell is not in exec.allowed-shells, and so
    this launch was refused
Job ƒJziHPm1: 3 launches on 2 nodes. First to fail: shell on n10 at 13:00:00,
    failed:143 # SIGTERM
USER         LAUNCHES        CPU MEMORY     OK FAILED KILLED REFUSED UNFINISHED
7                   1     0.300s   8.0G      1      0      0       0          0
alice               2    1h6m41s   4.0M      1      1      0       0          0
-                   1     0.000s      -      0      0      0       1          0
LAUNCHES REFUSED REASON
       1       1 the shell is not in exec.allowed-shells, and so this launch was
    refused
       3       0 -
` {
		t.Error(got)
	}
	later := testTable()
	later.Width, later.Now = 80, noon.AddDate(1, 0, 0)
	if got := output(t, Query{Paths: []string{path}, Format: later}); !strings.Contains(got, "\n2026-12-01     n10 ") {
		t.Error(got)
	}
	for width := 20; width < 200; width += 3 {
		for _, text := range []string{show(width, "", false), show(width, "", true), show(width, "reason", false)} {
			for line := range strings.SplitSeq(text, "\n") {
				if utf8.RuneCountInString(line)+strings.Count(line, "漢")+strings.Count(line, "字") > width {
					t.Errorf("too wide for %d: %s", width, line)
				}
			}
			if words := strings.Join(strings.Fields(text), " "); width > 30 && !strings.Contains(words, "the shell is not in exec.allowed-shells, and so this launch was refused") {
				t.Errorf("the reason is broken at %d:\n%s", width, text)
			}
		}
	}
}
