package trail_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"imp/internal/cli/query"
	"imp/internal/monitor/record"
	. "imp/internal/trail"
)

func filterOf(t *testing.T, settings string) (f Filter) {
	t.Helper()
	now := noon.Add(6 * time.Hour)
	for _, setting := range strings.Fields(settings) {
		if name, value, _ := strings.Cut(setting, "="); name == "running" {
			f.Running = true
		} else {
			check(t, query.Set(&f, name, value, now))
		}
	}
	if !f.Finish(now) {
		t.Fatal("no time is left by ", settings)
	}
	return f
}

func TestFilters(t *testing.T) {
	alice := new(uint32(70001))
	at := func(hour int) time.Time { return noon.Add(time.Duration(hour-12) * time.Hour) }
	trail := trailOf(t,
		record.Record{Event: record.Start, ID: "a1", Time: at(12), Command: "run", Job: "685047283712", User: new(uint32(0)), JobUser: alice},
		record.Record{Event: record.End, ID: "a1", Time: at(13), Runtime: 3600},
		record.Record{Event: record.Start, ID: "a2", Time: at(13), Args: []string{"685047283712"}, User: alice},
		record.Record{Event: record.Refuse, ID: "b1", Time: at(14), Job: "9007199254740993", ClaimedUser: alice},
		record.Record{Event: record.Start, ID: "b2", Time: at(15), Command: "run", Args: []string{"685047283712"}, Owner: *alice},
		record.Record{Event: record.End, ID: "a2", Time: at(16), Runtime: 3 * 3600},
		record.Record{Event: record.End, ID: "c1", Time: at(17), Runtime: 5 * 3600, Job: "9007199254740992"},
	)
	for settings, want := range map[string]string{
		"job=ƒJziHPm1":                    "a1 a2",
		"job=9007199254740993":            "b1",
		"job=1,0x20000000000000 job=f2":   "c1",
		"command=run":                     "a1 b2",
		"id=A":                            "a1 a2",
		"id=b2-end,c":                     "b2 c1",
		"for=70001":                       "a1 a2 b1 b2",
		"user=70001":                      "a2",
		"since=14:00 until=15:00":         "b1",
		"since=14:00 until=15:00 running": "a2 c1",
		"since=15:00 until=15:00 running": "a2 b2 c1",
		"since=16:30 running":             "b2 c1",
		"until=12:30 running":             "a1 c1",
		"running":                         "b2",
	} {
		out, _, err := runOn(t, trail, Query{Filter: filterOf(t, settings), Format: brief})
		if got := strings.Join(idsIn(out), " "); err != nil || got != want {
			t.Errorf("%s: %q, %v; want %q", settings, got, err, want)
		}
	}
}

func TestRunningWhenTheClockWasSteppedBack(t *testing.T) {
	at := func(minute int) time.Time { return noon.Add(time.Duration(60+minute) * time.Minute) }
	trail := trailOf(t, // by ten minutes
		record.Record{Event: record.Start, ID: "short", Time: at(0)}, record.Record{Event: record.End, ID: "short", Time: at(-8), Runtime: 120},
		record.Record{Event: record.Start, ID: "long", Time: at(20)}, record.Record{Event: record.End, ID: "long", Time: at(40), Runtime: 1800})
	text := saved(t, trail)
	store := storeOf(t, Query{Paths: []string{text}})
	for settings, want := range map[string]string{
		"since=12:55 until=13:05": "short", "since=12:50 until=12:51": "short", "since=13:01 until=13:01": "short", "since=13:03 until=13:09": "",
		"until=12:49": "", "since=13:11 until=13:12": "long", "since=13:45": "long", "since=13:51": "",
	} {
		f := filterOf(t, settings+" running")
		for _, path := range []string{text, store, piped(t, trail)} {
			if got := strings.Join(idsIn(output(t, Query{Paths: []string{path}, Filter: f, Format: brief})), " "); got != want {
				t.Errorf("%s in %s: %q, want %q", settings, path, got, want)
			}
		}
		if got := strings.Join(slices.Compact(walked(t, f, text, 100)), " "); got != want {
			t.Errorf("%s in a walk: %q, want %q", settings, got, want)
		}
	}
}

func idsIn(listing string) (ids []string) {
	for line := range strings.Lines(listing) {
		ids = append(ids, strings.Fields(line)[0])
	}
	return ids
}

// timedRecords are launches a minute apart, each of which waits a while after its
// start record, as for PAM, so that the runtime does not give the start's time.
func timedRecords(r *rand.Rand, launches int) (records []record.Record) {
	for i := range launches {
		start := record.Record{
			Event: record.Start, ID: fmt.Sprint("id", i), Time: noon.Add(time.Duration(i) * time.Minute),
			Owner: r.Uint32N(2), User: new(r.Uint32N(4)), Credential: fmt.Sprint("MUNGE:", r.IntN(launches/3)),
			Host: fmt.Sprint("n", r.IntN(3)), Job: fmt.Sprint(r.IntN(20)), Command: []string{"exec", "run"}[r.IntN(2)],
		}
		end, stuck, wait := start, start, time.Duration(r.IntN(600))*time.Second+time.Duration(i)*time.Millisecond
		if end.Event = record.Refuse; r.IntN(4) > 0 {
			end.Event, end.Runtime, end.Signal = record.End, float64(r.IntN(5000)), r.IntN(2)*9
			end.EndSignal = []int{0, 14, 15}[i%3]
			end.Usage = &record.Usage{UserSeconds: float64(r.IntN(50)), MaxRSSKiB: r.Int64N(50)}
		}
		end.Time = start.Time.Add(wait + time.Duration(end.Runtime)*time.Second)
		stuck.Event, stuck.Time = record.Stuck, end.Time.Add(-time.Microsecond)
		records = append(records, [][]record.Record{{start}, {end}, {start, end}, {start, end}, {start, stuck}, {start, stuck, end}}[r.IntN(6)]...)
	}
	slices.SortStableFunc(records, func(a, b record.Record) int { return a.Time.Compare(b.Time) })
	return records
}

func timedFilters() (filters []Filter) {
	one, two := noon.Add(time.Hour), noon.Add(2*time.Hour)
	for _, f := range []Filter{{}, {Since: one}, {Until: two}, {Since: one, Until: two}, {Since: two, Owners: []uint32{1}}} {
		filters = append(filters, f)
		f.Running = true
		f.Finish(one)
		filters = append(filters, f)
	}
	return filters
}
