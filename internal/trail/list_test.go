package trail

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"imp/internal/monitor/record"
	"imp/internal/safetext"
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

func runOn(t *testing.T, trail string, q Query) (out string, warnings []string, err error) {
	q.Path = filepath.Join(t.TempDir(), "audit.jsonl")
	check(t, os.WriteFile(q.Path, []byte(trail), 0o600))
	q.Warn = func(text string) { warnings = append(warnings, text) }
	var text strings.Builder
	_, err = q.Run(t.Context(), &text)
	return text.String(), warnings, err
}

func brief(w io.Writer, l *Launch) error {
	_, err := fmt.Fprintln(w, l.first().ID, l.Outcome(), len(l.Records), l.Runs, l.Replayed())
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
	for _, n := range []int{1, 30, 300, 25_000} { // the last puts every part of the ledger on disk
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

func TestOnlyALongListingNeedsDiskAndItLeavesNoFile(t *testing.T) {
	r := rand.New(rand.NewPCG(7, 8))
	long := trailOf(t, interleave(r, randomPlans(r, 5000))...)
	folder := t.TempDir()
	t.Setenv("TMPDIR", folder)
	_, _, err := runOn(t, long, Query{Format: brief})
	check(t, err)
	if left, _ := os.ReadDir(folder); len(left) > 0 {
		t.Errorf("left behind: %v", left)
	}
	t.Setenv("TMPDIR", filepath.Join(folder, "absent"))
	if _, _, err := runOn(t, long, Query{Format: brief}); err == nil || !strings.Contains(err.Error(), "hint: set TMPDIR") {
		t.Errorf("a long listing without working space: %v", err)
	}
	if _, _, err := runOn(t, long, Query{Format: brief, Filter: Filter{Until: noon.Add(time.Minute)}}); err != nil {
		t.Errorf("a short listing without working space: %v", err)
	}
}

func TestRepeatedAndUnknownRecordsAreNamedAndIgnored(t *testing.T) {
	start := record.Record{Event: record.Start, ID: "a", Credential: "MUNGE:x:"}
	trail := trailOf(t, start, start, record.Record{Event: record.End, ID: "a", Exit: new(0)},
		record.Record{Event: record.Refuse, ID: "a"}, record.Record{Event: "pause", ID: "b"})
	out, warnings, err := runOn(t, trail, Query{Format: brief})
	want := []string{
		"record ignored: launch a has a start too many",
		"record ignored: launch a has a refuse too many",
		`record ignored: launch b has the unknown event "pause"`,
	}
	if err != nil || out != "a ok 2 1 false\n" || !slices.Equal(warnings, want) {
		t.Errorf("%q, %q, %v", out, warnings, err)
	}
}

func TestDamageCostsOnlyItself(t *testing.T) {
	record := trailOf(t, record.Record{Event: record.Start, ID: "a"})
	junk := strings.Repeat("junk\n", 24)
	out, warnings, err := runOn(t, junk+record+record[:20], Query{Format: brief})
	if err != nil || out != "a unfinished 1 0 false\n" || len(warnings) != maxWarnings+1 || !strings.HasPrefix(warnings[maxWarnings], "15 more") {
		t.Errorf("%q, %q, %v", out, warnings, err)
	}
	if _, warnings, err := runOn(t, junk, Query{Format: brief}); err == nil || warnings != nil {
		t.Errorf("nothing but junk: %q, %v", warnings, err)
	}
}

func TestTable(t *testing.T) {
	job := record.Record{Event: record.Start, Owner: 500, User: new(uint32(1001)), Shell: "/bin/shell", Args: []string{"f1"}, Credential: "MUNGE:x:"}
	a, b, c := job, job, job
	a.ID, b.ID, c.ID = "aaaaaaaaaaaa", "b", "c"
	c.Credential, c.User, c.Args, c.Truncated = "", new(uint32(7)), []string{"two words", "", "#", "\x1b[2J\n"}, true
	out, _, err := runOn(t, trailOf(t, a, b, c,
		record.Record{Event: record.End, ID: a.ID, Exit: new(2), Runtime: 3725.5},
		record.Record{Event: record.End, ID: b.ID, Signal: 15, Runtime: 0.25},
		record.Record{Event: record.Refuse, ID: "d", Owner: 1001, Command: "run", Name: "repair", Shell: "/bin/x", Reason: "no\nsuch"},
	), Query{Format: Table(time.FixedZone("", 3600), func(uid uint32) string { return map[uint32]string{500: "flux", 1001: "alice"}[uid] })})
	const want = `TIME                 ID        OWNER     USER      OUTCOME       RUNTIME  FLAGS     COMMAND
2026-12-01T13:00:00  aaaaaaaa  flux      alice     failed:2       1h2m5s  replay:2  exec /bin/shell f1
2026-12-01T13:00:00  b         flux      alice     killed:15      0.250s  replay:2  exec /bin/shell f1
2026-12-01T13:00:00  c         flux      7         unfinished          -  -         exec /bin/shell "two words" "" "#" "\x1b[2J\n" ...
2026-12-01T13:00:00  d         alice     -         refused             -  -         run repair # no\nsuch
`
	if err != nil || out != want {
		t.Errorf("%v\n%s", err, out)
	}
}

func TestJSONKeepsRecordsWholeAndInert(t *testing.T) {
	const start = `{"v":1,"event":"start","id":"a","time":"2026-12-01T13:00:00.5+01:00","host":"n1","owner":500,"user":0,"command":"exec","credential":"c","later":"é%s"}`
	const end = `{"v":1,"event":"end","id":"a","exit":0,"runtime":1.5}`
	out, _, err := runOn(t, fmt.Sprintf(start, "\u009b\u202e\U000e0041")+"\n"+end+"\n", Query{Format: JSON})
	want := `{"id":"a","time":"2026-12-01T12:00:00.5Z","host":"n1","owner":500,"user":0,"command":"exec","outcome":"ok","exit":0,"runtime":1.5,` +
		`"runs":1,"replayed":false,"records":[` + fmt.Sprintf(start, `\u009b\u202e\udb40\udc41`) + "," + end + "]}\n"
	if err != nil || out != want {
		t.Errorf("%v\n got %s\nwant %s", err, out, want)
	}
}

func TestParseTime(t *testing.T) {
	now := noon.In(time.FixedZone("", 3600))
	for text, ago := range map[string]time.Duration{
		"now":                       0,
		"1h30m":                     90 * time.Minute,
		"7d":                        7 * 24 * time.Hour,
		"2026-12-01":                13 * time.Hour,
		"2026-12-01 12:30":          30 * time.Minute,
		"2026-12-01T12:59:59":       time.Second,
		"2026-12-01T11:00Z":         time.Hour,
		"2026-12-01T11:59:59.5Z":    time.Second / 2,
		"2026-12-01T06:00:00-05:00": time.Hour,
	} {
		if got, err := ParseTime(text, now); err != nil || now.Sub(got) != ago {
			t.Errorf("%s: %v, %v; want %v ago", text, got, err, ago)
		}
	}
	for _, text := range []string{"", "-1h", "-1d", "1.5d", "999999d", "12", "yesterday", "2026-13-01", "0001-01-01T00:00:00Z"} {
		if got, err := ParseTime(text, now); err == nil {
			t.Errorf("%q: %v", text, got)
		}
	}
}

func FuzzParseTime(f *testing.F) {
	f.Add("7d")
	f.Add("2026-12-01 08:30:00+01:00")
	f.Fuzz(func(t *testing.T, text string) {
		got, err := ParseTime(text, noon)
		if isAge := !strings.Contains(text, "-"); err == nil && (got.IsZero() || isAge && got.After(noon)) {
			t.Errorf("%q gives %v", text, got)
		}
	})
}

// FuzzListing holds that any trail gives one printable line a launch, in both formats.
func FuzzListing(f *testing.F) {
	f.Add(`{"v":1,"event":"start","id":"a\u001b","command":"\n","args":["\u202e"],"credential":"c"}` + "\n" +
		`{"v":1,"event":"refuse","id":"a\u001b","reason":"\r","time":"0000-01-01T00:00:00+01:00","x":"` + "\xff\x7f\"}\n")
	f.Fuzz(func(t *testing.T, trail string) {
		objects, _, _ := runOn(t, trail, Query{Format: JSON})
		table, _, _ := runOn(t, trail, Query{Format: Table(time.UTC, func(uint32) string { return "" })})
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
