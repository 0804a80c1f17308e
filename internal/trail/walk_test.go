package trail_test

import (
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"imp/internal/gateway/paging"
	"imp/internal/monitor/record"
	. "imp/internal/trail"
	"imp/internal/trail/scan"
)

func idsOn(t *testing.T, page paging.Page) (ids []string) {
	for _, line := range page.Records {
		o, err := scan.Read(line)
		check(t, err)
		ids = append(ids, o.ID)
	}
	return ids
}

// walked returns the id of each record. Every page has a walk of its own, as after a long pause.
func walked(t *testing.T, f Filter, path string, limit int) (ids []string) {
	for page := (paging.Page{More: true}); page.More; {
		w, err := paging.New(f, path, page.Cursor)
		check(t, err)
		page, err = w.Page(t.Context(), limit)
		check(t, err)
		w.Close()
		ids = append(ids, idsOn(t, page)...)
	}
	return ids
}

func TestAWalkGivesTheRecordsOfListedLaunches(t *testing.T) {
	records := timedRecords(rand.New(rand.NewPCG(3, 4)), 200)
	path := saved(t, trailOf(t, records...))
	filters := timedFilters()
	for _, settings := range []string{"job=3,4", "user=1 since=13:00", "host=n1 command=run", "cause=timeout,cancel"} {
		filters = append(filters, filterOf(t, settings))
	}
	for _, f := range filters {
		listed := idsIn(output(t, Query{Paths: []string{path}, Filter: f, Format: brief}))
		var want []string
		for _, r := range records {
			if slices.Contains(listed, r.ID) {
				want = append(want, r.ID)
			}
		}
		if got := walked(t, f, path, 60); !slices.Equal(got, want) || want == nil {
			t.Errorf("%+v:\n%q\nwant\n%q", f, got, want)
		}
	}
}

func TestAWalkSeesWhatIsAppendedBetweenItsPages(t *testing.T) {
	start := func(id string) record.Record { return record.Record{Event: record.Start, ID: id, Job: "1"} }
	path := saved(t, trailOf(t, start("a"), start("b")))
	w, err := paging.New(filterOf(t, "job=1"), path, scan.Cursor{})
	check(t, err)
	defer w.Close()
	_, err = w.Page(t.Context(), 1)
	check(t, err)
	end := record.Record{Event: record.End, ID: "a", Job: "1", EndSignal: 14}
	check(t, os.WriteFile(path, []byte(trailOf(t, start("a"), start("b"), start("c"), end)), 0o600))
	page, err := w.Page(t.Context(), 10)
	check(t, err)
	if got := idsOn(t, page); !slices.Equal(got, []string{"b", "c", "a"}) {
		t.Error(got)
	}
	if len(page.Causes) != 1 || page.Causes["a"] != Timeout {
		t.Error(page.Causes)
	}
}

func bytesRead(t *testing.T) (count int) {
	text, err := os.ReadFile("/proc/self/io")
	check(t, err)
	_, err = fmt.Sscanf(string(text), "rchar: %d", &count)
	check(t, err)
	return count
}

func TestAWalkWithATimeReadsLittleOfTheTrail(t *testing.T) {
	const launches, minutes = 8000, 30 // one begins each minute, and runs for so long
	at := func(minute int) time.Time { return noon.Add(time.Duration(minute) * time.Minute) }
	var records []record.Record
	for n := range launches {
		records = append(records, record.Record{Event: record.Start, ID: fmt.Sprint(n), Time: at(n), Shell: strings.Repeat("x", 2000)})
		if n >= minutes {
			records = append(records, record.Record{Event: record.End, ID: fmt.Sprint(n - minutes), Time: at(n), Runtime: 60 * minutes})
		}
	}
	path, size := saved(t, trailOf(t, records[launches:]...)), len(trailOf(t, records...))
	check(t, os.WriteFile(path+".1", []byte(trailOf(t, records[:launches]...)), 0o600))
	for first := 0; first < launches-100; first += 397 {
		before := bytesRead(t)
		w, err := paging.New(Filter{Since: at(first), Until: at(first + 2)}, path, scan.Cursor{})
		check(t, err)
		page, err := w.Page(t.Context(), 100)
		check(t, err)
		w.Close()
		a, b := fmt.Sprint(first), fmt.Sprint(first+1)
		if got := idsOn(t, page); !slices.Equal(got, []string{a, b, a, b}) || page.Damage != nil {
			t.Errorf("from %d: %q, %q", first, got, page.Damage)
		}
		if read := bytesRead(t) - before; read > size/8 {
			t.Errorf("from %d: %d bytes of %d were read", first, read, size)
		}
		if rest := walkedFrom(t, path, page.Cursor); len(rest) > 0 {
			t.Errorf("from %d: the cursor is %d records before the end", first, len(rest))
		}
	}
}

func walkedFrom(t *testing.T, path string, after scan.Cursor) []string {
	w, err := paging.New(Filter{}, path, after)
	check(t, err)
	defer w.Close()
	page, err := w.Page(t.Context(), 100)
	check(t, err)
	return idsOn(t, page)
}
