package trail_test

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"imp/internal/cli/listing"
	"imp/internal/monitor/record"
	"imp/internal/safetext"
	. "imp/internal/trail"
)

var noon = time.Date(2026, 12, 1, 12, 0, 0, 0, time.UTC)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// trailOf fills in what every record has.
func trailOf(t *testing.T, records ...record.Record) string {
	var text bytes.Buffer
	for _, r := range records {
		r.V, r.Time, r.Command = record.Version, cmp.Or(r.Time, noon), cmp.Or(r.Command, "exec")
		check(t, json.NewEncoder(&text).Encode(r))
	}
	return text.String()
}

func saved(t *testing.T, trail string) string {
	path := filepath.Join(t.TempDir(), "audit.jsonl")
	check(t, os.WriteFile(path, []byte(trail), 0o600))
	return path
}

func runOn(t *testing.T, trail string, q Query) (out string, warnings []string, err error) {
	q.Paths = append(q.Paths, saved(t, trail))
	q.Warn = func(text string) { warnings = append(warnings, text) }
	var text strings.Builder
	_, err = q.Run(t.Context(), &text)
	return text.String(), warnings, err
}

// output requires that there is no warning.
func output(t *testing.T, q Query) string {
	t.Helper()
	var text strings.Builder
	q.Warn = func(text string) { t.Error(text) }
	_, err := q.Run(t.Context(), &text)
	check(t, err)
	return text.String()
}

func piped(t *testing.T, text string) string {
	out, in, err := os.Pipe()
	check(t, err)
	t.Cleanup(func() { out.Close() })
	go func() { in.WriteString(text); in.Close() }()
	return fmt.Sprint("/dev/fd/", out.Fd())
}

// A briefFormat writes what the tests compare.
type briefFormat struct{ listing.JSON }

var brief briefFormat

func (briefFormat) Launch(w io.Writer, l *Launch, _ Layout) error {
	_, err := fmt.Fprintln(w, l.First().ID, l.Outcome(), len(slices.Collect(l.Records())), l.Runs, l.Replayed())
	return err
}

// A plan is a launch as the test intends it.
type plan struct {
	records []record.Record
	outcome Outcome
}

func (p plan) j() [2]string { return [2]string{p.records[0].Host, p.records[0].Credential} }

func randomPlans(r *rand.Rand, n int) (plans []plan) {
	for i := range n {
		start := record.Record{
			Event: record.Start, ID: fmt.Sprint("id", i), Host: fmt.Sprint("n", r.IntN(2)), Time: noon.Add(time.Duration(i) * time.Second),
			Owner: r.Uint32N(2), User: new(r.Uint32N(3)), Digest: "the same for all",
		}
		if r.IntN(10) > 0 {
			start.Credential = fmt.Sprint("MUNGE:", r.IntN(n), ":")
		}
		closing := func(event record.Event, exit *int, signal int) record.Record {
			c := start
			c.Event, c.Exit, c.Signal = event, exit, signal
			return c
		}
		bare := record.Record{Event: record.Refuse, ID: start.ID}
		choices := []plan{
			{[]record.Record{start}, Unfinished},
			{[]record.Record{start, closing(record.End, new(0), 0)}, OK},
			{[]record.Record{start, closing(record.End, new(3), 0)}, Failed},
			{[]record.Record{start, closing(record.End, nil, 9)}, Killed},
			{[]record.Record{start, closing(record.Refuse, nil, 0)}, Refused},
			{[]record.Record{start, bare}, Refused},
			{[]record.Record{closing(record.Refuse, nil, 0)}, Refused},
			{[]record.Record{closing(record.End, new(0), 0)}, OK}, // its start was rotated away
			{[]record.Record{closing(record.End, new(0), 0), start}, OK},
			{[]record.Record{closing(record.Refuse, nil, 0), start}, Refused},
		}
		plans = append(plans, choices[r.IntN(len(choices))])
	}
	return plans
}

// interleave keeps the order of first records, and puts each second one anywhere later.
func interleave(r *rand.Rand, plans []plan) (records []record.Record) {
	after := make([][]record.Record, len(plans))
	for i, p := range plans {
		later := i + r.IntN(len(plans)-i)
		after[later] = append(after[later], p.records[1:]...)
		records = append(append(records, p.records[0]), after[i]...)
	}
	return records
}

func TestListingMatchesAModelInMemory(t *testing.T) {
	r := rand.New(rand.NewPCG(5, 6))
	for _, n := range []int{1, 30, 300, 25_000} { // the last outgrows the cache
		plans := randomPlans(r, n)
		trail := trailOf(t, interleave(r, plans)...)
		runs := map[[2]string]int{}
		for _, p := range plans {
			if p.outcome != Refused && p.records[0].Credential != "" {
				runs[p.j()]++
			}
		}
		replayed := func(p plan) bool { return p.outcome != Refused && runs[p.j()] > 1 }
		cases := []struct {
			filter Filter
			keeps  func(i int, p plan) bool
		}{
			{Filter{}, func(int, plan) bool { return true }},
			{Filter{Since: noon.Add(10 * time.Second), Until: noon.Add(20 * time.Second)}, func(i int, _ plan) bool { return 10 <= i && i < 20 }},
			{Filter{Users: []uint32{0, 2}, Owners: []uint32{1}}, func(_ int, p plan) bool { return *p.records[0].User != 1 && p.records[0].Owner == 1 }},
			{Filter{Outcomes: []Outcome{Killed, Unfinished}}, func(_ int, p plan) bool { return p.outcome == Killed || p.outcome == Unfinished }},
			{Filter{IDs: []string{"id2"}, Hosts: filterOf(t, "host=n1").Hosts}, func(_ int, p plan) bool { return p.records[0].ID[2] == '2' && p.records[0].Host == "n1" }},
			{Filter{Replayed: true}, func(_ int, p plan) bool { return replayed(p) }},
		}
		if n > 1000 {
			cases = cases[:2]
		}
		for _, c := range cases {
			var want []string
			for i, p := range plans {
				if c.keeps(i, p) {
					want = append(want, fmt.Sprintln(p.records[0].ID, p.outcome, len(p.records), runs[p.j()], replayed(p)))
				}
			}
			out, warnings, err := runOn(t, trail, Query{Filter: c.filter, Format: brief})
			got := slices.Collect(strings.Lines(out))
			if err != nil || warnings != nil || len(got) != len(want) {
				t.Fatalf("%d launches, %+v: %d rows, want %d; %q, %v", n, c.filter, len(got), len(want), warnings, err)
			}
			for i := range want {
				if got[i] != want[i] {
					t.Fatalf("%d launches, %+v: row %q, want %q", n, c.filter, got[i], want[i])
				}
			}
		}
	}
}

// Rotated files may be joined newest first, and a gateway's pages may overlap.
func TestOrderAndCopiesOfRecordsDoNotMatter(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	records := timedRecords(r, 200)
	shuffled := slices.Clone(records)
	r.Shuffle(len(shuffled), reflect.Swapper(shuffled))
	for _, f := range timedFilters() {
		want, _, err := runOn(t, trailOf(t, records...), Query{Filter: f, Format: listing.JSON{}})
		check(t, err)
		got, warnings, err := runOn(t, trailOf(t, shuffled[:250]...), Query{Paths: []string{saved(t, trailOf(t, shuffled[150:]...))}, Filter: f, Format: listing.JSON{}})
		if err != nil || warnings != nil || got != want || want == "" {
			t.Errorf("%+v: %v, %q\n%s\nwant\n%s", f, err, warnings, got, want)
		}
	}
}

func TestACopyThatDiffersIsNamed(t *testing.T) {
	start, end := record.Record{Event: record.Start, ID: "a"}, record.Record{Event: record.End, ID: "a", Exit: new(0)}
	first := saved(t, trailOf(t, start, end))
	end.Exit = new(1)
	respelled := strings.Replace(trailOf(t, start, end), `"v":1,"event":"start"`, `"event": "start", "v": 1`, 1)
	out, warnings, err := runOn(t, respelled, Query{Paths: []string{first}, Format: brief})
	if err != nil || out != "a ok 2 0 false\n" || !slices.Equal(warnings, []string{"record ignored: launch a has one end too many"}) {
		t.Errorf("%q, %q, %v", out, warnings, err)
	}
}

func TestAnEarlyEndThatDisagreesWithItsStartIsListed(t *testing.T) {
	trail := trailOf(t, record.Record{Event: record.End, ID: "a", Owner: 2, Exit: new(0)}, record.Record{Event: record.Start, ID: "a", Owner: 1})
	out, warnings, err := runOn(t, trail, Query{Filter: Filter{Owners: []uint32{1}}, Format: brief})
	if err != nil || warnings != nil || out != "a ok 2 0 false\n" {
		t.Errorf("%q, %q, %v", out, warnings, err)
	}
}

func TestOneJRunVeryOften(t *testing.T) {
	const runs = 5000
	records := make([]record.Record, runs)
	for i := range records {
		records[i] = record.Record{Event: record.Start, ID: fmt.Sprint(i), Credential: "MUNGE:x:"}
	}
	out, _, err := runOn(t, trailOf(t, records...), Query{Format: brief})
	if flagged := strings.Count(out, fmt.Sprintln("", runs, true)); err != nil || flagged != runs {
		t.Errorf("%d launches are flagged, %v", flagged, err)
	}
}

// A firstLines is a writer that ends a context after some lines.
type firstLines struct {
	strings.Builder
	wanted int
	each   func()
	stop   context.CancelFunc
}

func (w *firstLines) Write(p []byte) (int, error) {
	w.each()
	if w.wanted -= bytes.Count(p, []byte("\n")); w.wanted <= 0 {
		w.stop()
	}
	return w.Builder.Write(p)
}

func TestFollowRemembersALongBacklog(t *testing.T) {
	records := make([]record.Record, 10_000)
	for i := range records {
		records[i] = record.Record{Event: record.Start, ID: fmt.Sprint(i), Credential: fmt.Sprint("MUNGE:", i)}
	}
	records[0].Owner = 1
	quiet, late := saved(t, trailOf(t, records...)), filepath.Join(t.TempDir(), "audit.jsonl")
	more := trailOf(t, record.Record{Event: record.End, ID: "0", Exit: new(0)}, record.Record{Event: record.Start, ID: "new", Owner: 1, Credential: "MUNGE:7"})
	ctx, stop := context.WithTimeout(t.Context(), time.Minute)
	out := firstLines{wanted: 3, stop: stop, each: sync.OnceFunc(func() { os.WriteFile(late, []byte(more), 0o600) })}
	_, err := Query{Paths: []string{quiet, late}, Filter: Filter{Owners: []uint32{1}}, Format: brief, Follow: true}.Run(ctx, &out)
	if want := "0 unfinished 1 1 false\n0 ok 2 1 false\nnew unfinished 1 2 true\n"; err != context.Canceled || out.String() != want {
		t.Errorf("%v\n%s", err, out.String())
	}
}

func TestRepeatedAndUnknownRecordsAreNamedAndIgnored(t *testing.T) {
	start := record.Record{Event: record.Start, ID: "a", Credential: "MUNGE:x:"}
	trail := trailOf(t, start, start, record.Record{Event: record.End, ID: "a", Exit: new(0)},
		record.Record{Event: record.Refuse, ID: "a"}, record.Record{Event: "pause", ID: "b"})
	out, warnings, err := runOn(t, trail, Query{Format: brief})
	want := []string{
		`record ignored: launch b has the unknown event "pause"`,
		"record ignored: launch a has one start too many",
		"record ignored: launch a has one refuse too many",
	}
	if err != nil || out != "a ok 2 1 false\n" || !slices.Equal(warnings, want) {
		t.Errorf("%q, %q, %v", out, warnings, err)
	}
}

// A pipe cannot be surveyed, and a store is asked in SQL.
func TestEveryKindOfInputGivesOneListing(t *testing.T) {
	r := rand.New(rand.NewPCG(11, 12))
	records := timedRecords(r, 300)
	text := trailOf(t, records...)
	overlapping := []string{saved(t, trailOf(t, records[200:]...)), saved(t, trailOf(t, records[:300]...))}
	store := storeOf(t, Query{Paths: overlapping[:1]})
	_, err := Query{Paths: overlapping[1:], Save: store}.Run(t.Context(), io.Discard)
	check(t, err)
	filters := timedFilters()
	for _, settings := range []string{"user=1", "for=2 since=13:00", "job=3,4", "host=n[1-2]", "outcome=refused,unfinished", "command=run owner=1", "outcome=killed until=14:00 running"} {
		filters = append(filters, filterOf(t, settings))
	}
	for i, f := range append(filters, Filter{Replayed: true}, Filter{IDs: []string{"id2", "id35"}}) {
		q := Query{Filter: f, Order: []Order{ByTime, ByCPU, ByMemory, ByRuntime}[i%4], Format: []Format{listing.JSON{}, nil}[i%3/2]}
		list := func(paths ...string) string {
			q := q
			q.Paths, q.Format = paths, cmp.Or(q.Format, Format(testTable()))
			return output(t, q)
		}
		want := list(saved(t, text))
		for kind, got := range map[string]string{
			"a pipe": list(piped(t, text)), "a store": list(store), "a store and a file": list(store, overlapping[0]),
			"overlapping files": list(overlapping...), "overlapping pipes": list(piped(t, trailOf(t, records[:300]...)), piped(t, text)),
		} {
			if got != want || want == "" {
				t.Errorf("%+v from %s:\n%s\nwant\n%s", q, kind, got, want)
			}
		}
	}
}

func TestStuckRecords(t *testing.T) {
	survivors := record.Survivors{{PID: 7, Name: "a\x1b[2J\n", State: "D", WaitsIn: "nfs_wait"}}
	start := record.Record{Event: record.Start, ID: "a", Owner: 500}
	stuck, end := start, start
	stuck.Event, stuck.Stuck, end.Event, end.Signal = record.Stuck, survivors, record.End, 9
	for _, c := range []struct {
		records []record.Record
		outcome Outcome
	}{
		{[]record.Record{start, stuck}, Unfinished}, {[]record.Record{stuck}, Unfinished},
		{[]record.Record{start, stuck, end}, Killed}, {[]record.Record{start, end, stuck}, Killed},
	} {
		text := saved(t, trailOf(t, c.records...))
		for _, path := range []string{text, storeOf(t, Query{Paths: []string{text}})} {
			q := Query{Paths: []string{path}, Filter: Filter{Owners: []uint32{500}}, Format: listing.JSON{}}
			var got struct {
				Outcome Outcome
				Stuck   record.Survivors
				Records []json.RawMessage
			}
			check(t, json.Unmarshal([]byte(output(t, q)), &got))
			if got.Outcome != c.outcome || !slices.Equal(got.Stuck, survivors) || len(got.Records) != len(c.records) {
				t.Errorf("%+v", got)
			}
			q.Format = testTable()
			if table := output(t, q); !strings.HasSuffix(table, ` # stuck after SIGKILL: pid 7 "a\x1b[2J\n", state D, in nfs_wait`+"\n") || !strings.Contains(table, "  stuck  ") {
				t.Error(table)
			}
		}
	}
}

func TestDamageCostsOnlyItself(t *testing.T) {
	record := trailOf(t, record.Record{Event: record.Start, ID: "a"})
	junk := strings.Repeat("junk\n", 24)
	out, warnings, err := runOn(t, junk+record+record[:20], Query{Format: brief})
	if err != nil || out != "a unfinished 1 0 false\n" || len(warnings) != MaxWarnings+1 || !strings.HasPrefix(warnings[MaxWarnings], "15 more") {
		t.Errorf("%q, %q, %v", out, warnings, err)
	}
	if _, warnings, err := runOn(t, junk, Query{Format: brief}); err == nil || warnings != nil {
		t.Errorf("nothing but junk: %q, %v", warnings, err)
	}
}

func TestJSONKeepsRecordsWholeAndInert(t *testing.T) {
	const start = `{"v":1,"event":"start","id":"a","time":"2026-12-01T13:00:00.5+01:00","host":"n1","owner":500,"user":0,"command":"exec","credential":"c","later":"é%s"}`
	const end = `{"v":1,"event":"end","id":"a","exit":0,"runtime":1.5}`
	out, _, err := runOn(t, fmt.Sprintf(start, "\u009b\u202e\U000e0041")+"\n"+end+"\n", Query{Format: listing.JSON{}})
	want := `{"id":"a","time":"2026-12-01T12:00:00.5Z","host":"n1","owner":500,"user":0,"command":"exec","outcome":"ok","exit":0,"runtime":1.5,` +
		`"runs":1,"replayed":false,"records":[` + fmt.Sprintf(start, `\u009b\u202e\udb40\udc41`) + "," + end + "]}\n"
	if err != nil || out != want {
		t.Errorf("%v\n got %s\nwant %s", err, out, want)
	}
}

// FuzzListing holds that any trail gives one printable line a launch, in both formats.
func FuzzListing(f *testing.F) {
	f.Add(`{"v":1,"event":"start","id":"a\u001b","command":"\n","args":["\u202e"],"credential":"c"}` + "\n" +
		`{"v":1,"event":"refuse","id":"a\u001b","reason":"\r","time":"0000-01-01T00:00:00+01:00","x":"` + "\xff\x7f\"}\n")
	f.Fuzz(func(t *testing.T, trail string) {
		objects, _, _ := runOn(t, trail, Query{Format: listing.JSON{}})
		table, _, _ := runOn(t, trail, Query{Format: testTable()})
		if _, rows, _ := strings.Cut(table, "\n"); strings.Count(rows, "\n") != strings.Count(objects, "\n") {
			t.Errorf("the formats disagree:\n%s%s", table, objects)
		}
		for line := range strings.SplitSeq(table+objects, "\n") {
			if safetext.Line(line) != line {
				t.Errorf("not printable: %q", line)
			}
		}
		for line := range strings.Lines(objects) {
			if !json.Valid([]byte(line)) {
				t.Errorf("not JSON: %q", line)
			}
		}
	})
}
