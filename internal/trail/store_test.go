package trail_test

import (
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"imp/internal/cli/listing"
	"imp/internal/monitor/record"
	. "imp/internal/trail"
)

func storeOf(t *testing.T, q Query) string {
	t.Helper()
	q.Save = filepath.Join(t.TempDir(), "a ?#%41.db")
	output(t, q)
	return q.Save
}

// ask returns the one value that a query gives.
func ask(t *testing.T, store, query string) (answer string) {
	t.Helper()
	db, _, err := OpenStore(store, "mode=rw")
	check(t, err)
	for range db.Each(query, nil, &answer) {
	}
	check(t, db.Close())
	return answer
}

func TestARecordIsStoredOnce(t *testing.T) {
	text := saved(t, trailOf(t, timedRecords(rand.New(rand.NewPCG(1, 1)), 50)...))
	listed := output(t, Query{Paths: []string{text}, Format: listing.JSON{}})
	store := storeOf(t, Query{Paths: []string{text, text + "-absent"}})
	for _, again := range []string{text, piped(t, listed), store, filepath.Dir(store)} {
		totals, err := Query{Paths: []string{again}, Save: store, Warn: func(text string) { t.Error(text) }}.Run(t.Context(), io.Discard)
		if err != nil || totals.Saved != 0 {
			t.Errorf("from %s: %+v, %v", again, totals, err)
		}
	}
	for _, path := range []string{store, filepath.Dir(store), storeOf(t, Query{Paths: []string{store}})} {
		if got := output(t, Query{Paths: []string{path}, Format: listing.JSON{}}); got != listed {
			t.Errorf("%s holds\n%s", path, got)
		}
	}
	_, warnings, err := runOn(t, trailOf(t, record.Record{Event: record.Start, ID: "x", Owner: 1}, record.Record{Event: record.Start, ID: "x", Owner: 2}), Query{Save: store})
	if owner := ask(t, store, "SELECT owner FROM launches WHERE id = 'x'"); err != nil || owner != "1" || len(warnings) != 1 {
		t.Errorf("of two starts, that of %s is kept: %q, %v", owner, warnings, err)
	}
}

func TestAFilterChoosesWhatIsSaved(t *testing.T) {
	q := Query{Paths: []string{saved(t, trailOf(t, timedRecords(rand.New(rand.NewPCG(2, 2)), 100)...))}, Filter: filterOf(t, "user=1 since=12:30"), Format: listing.JSON{}}
	if got, want := output(t, Query{Paths: []string{storeOf(t, q)}, Format: listing.JSON{}}), output(t, q); got != want || !strings.Contains(want, `"replayed":true`) {
		t.Errorf("%s\nwant\n%s", got, want)
	}
}

func TestTheViewOfVersion1(t *testing.T) {
	const start = `{"v":1,"event":"start","id":"a","time":"2026-12-01T13:00:00+01:00","host":"n1","owner":500,"user":7,"command":"exec","job":"18446744073709551615","credential":"c"}`
	const end = `{"v":1,"event":"end","id":"a","time":"2026-12-01T12:00:02Z","exit":3,"runtime":1.5,"usage":{"user_seconds":1,"system_seconds":0.25,"max_rss_kib":2},"stuck":[{"pid":1}]}`
	const refusal = `{"v":1,"event":"refuse","id":"b","time":"2026-12-01T12:00:03Z","host":"n1","owner":500,"job_user":8,"claimed_user":9,"command":"run","name":"x","reason":"no","fault":"node"}`
	store := storeOf(t, Query{Paths: []string{saved(t, start+"\n"+end+"\n"+refusal)}})
	const columns = "id time end_time host owner user job_user claimed_user command name job outcome exit signal runtime cpu_seconds peak_memory_bytes oom_kills reason fault stuck runs first_record last_record"
	for id, want := range map[string]string{
		"a": `'a' '2026-12-01T12:00:00.000000000Z' '2026-12-01T12:00:02.000000000Z' 'n1' 500 7 NULL NULL 'exec' NULL '18446744073709551615' 'failed' 3 NULL 1.5 1.25 2048 0 NULL NULL 1 1 '` + start + "' '" + end + "'",
		"b": `'b' '2026-12-01T12:00:03.000000000Z' '2026-12-01T12:00:03.000000000Z' 'n1' 500 NULL 8 9 'run' 'x' NULL 'refused' NULL NULL NULL NULL NULL 0 'no' 'node' 0 0 '` + refusal + "' '" + refusal + "'",
	} {
		if got := ask(t, store, "SELECT quote("+strings.ReplaceAll(columns, " ", ") || ' ' || quote(")+") FROM launches WHERE date(time) = '2026-12-01' AND id = '"+id+"'"); got != want {
			t.Errorf("%s\nwant\n%s", got, want)
		}
	}
	if version := ask(t, store, "PRAGMA user_version"); version != "1" {
		t.Error(version)
	}
	ask(t, store, "PRAGMA user_version = 2")
	for _, q := range []Query{{Paths: []string{store}}, {Save: store}} {
		if _, err := q.Run(t.Context(), io.Discard); err == nil || !strings.Contains(err.Error(), "version 2; hint: upgrade") {
			t.Error(err)
		}
	}
}

func TestAStoreIsSearchedThroughItsIndexes(t *testing.T) {
	db, _, err := OpenStore(storeOf(t, Query{}), "mode=ro")
	check(t, err)
	defer db.Close()
	for settings, index := range map[string]string{
		"job=1 owner=1 since=1h": "by_job", "user=1,2": "by_user", "user=1 owner=1 since=1h": "by_user", "for=1 since=1h": "by_claimed_user", "id=ab": "by_id",
		"since=2h until=1h outcome=ok": "by_time", "running": "by_span", "running since=2h until=1h": "by_span", "host=n1 until=1h": "by_host",
	} {
		var step, plan string
		for range db.Each("EXPLAIN QUERY PLAN "+ListingSQL(filterOf(t, settings)), nil, new(int), new(int), new(int), &step) {
			plan += step + "\n"
		}
		if regexp.MustCompile(`SCAN (TABLE )?(launch|record)`).MatchString(plan) || !strings.Contains(plan, index) {
			t.Errorf("%s:\n%s", settings, plan)
		}
	}
}

func TestOnlyAStoreIsChanged(t *testing.T) {
	dir := t.TempDir()
	foreign, _, err := OpenStore(dir+"/foreign.db", "mode=rwc")
	check(t, err)
	check(t, foreign.Script("CREATE TABLE launch (x); PRAGMA user_version = 1"))
	check(t, foreign.Close())
	check(t, os.WriteFile(dir+"/text", []byte("text\n"), 0o600))
	check(t, os.WriteFile(dir+"/empty", nil, 0o600))
	check(t, os.Chmod(dir+"/empty", 0o640)) // as a trail is after rotation
	check(t, os.Symlink("absent", dir+"/link"))
	content := func() (all string) {
		names, _ := filepath.Glob(dir + "/*")
		for _, name := range names {
			data, _ := os.ReadFile(name)
			all += name + string(data)
		}
		return all
	}
	before := content()
	for _, path := range []string{dir + "/foreign.db", dir + "/text", dir + "/empty", dir + "/link", dir + "/trail", dir, "/dev/null"} {
		_, saveErr := Query{Save: path, OwnTrail: dir + "/trail"}.Run(t.Context(), io.Discard)
		if _, dropErr := Drop(path, noon, nil); saveErr == nil || dropErr == nil || content() != before {
			t.Errorf("%s: %v, %v", path, saveErr, dropErr)
		}
	}
	check(t, os.Chmod(dir+"/empty", 0o600)) // as mktemp makes it
	output(t, Query{Save: dir + "/empty"})
}

func TestAFileThatAReleasedFirstSaveLeftIsTaken(t *testing.T) {
	path := saved(t, "")
	db, _, err := OpenStore(path, "mode=rw")
	check(t, err)
	check(t, db.Script("PRAGMA auto_vacuum = FULL")) // and then it was killed
	check(t, db.Close())
	output(t, Query{Paths: []string{saved(t, trailOf(t, record.Record{Event: record.Start, ID: "a"}))}, Save: path})
	if got := ask(t, path, "SELECT id FROM launches"); got != "a" {
		t.Error(got)
	}
}

func TestDrop(t *testing.T) {
	var records []record.Record
	for i := range 5000 {
		records = append(records, record.Record{Event: record.Start, ID: fmt.Sprint(i), Credential: fmt.Sprint("MUNGE:", i, ":")})
	}
	late := noon.Add(time.Hour)
	store := storeOf(t, Query{Paths: []string{saved(t, trailOf(t, append(records,
		record.Record{Event: record.End, ID: "0", Time: late, Exit: new(0)}, record.Record{Event: record.Start, ID: "new", Time: late, Credential: "MUNGE:1:"})...))}})
	dropped, err := Drop(store, late, nil)
	check(t, err)
	left, err := os.ReadFile(store)
	check(t, err)
	if got := output(t, Query{Paths: []string{store}, Format: brief}); dropped != 4999 || got != "0 ok 2 1 false\nnew unfinished 1 1 false\n" {
		t.Errorf("%d were dropped, and these kept:\n%s", dropped, got)
	}
	if len(left) > 100<<10 || strings.Count(string(left), "MUNGE:") != 2 {
		t.Errorf("%d bytes are left, with %d credentials", len(left), strings.Count(string(left), "MUNGE:"))
	}
}

func TestASaveOfManyBatchesListsAsItsText(t *testing.T) {
	r := rand.New(rand.NewPCG(7, 7))
	records := interleave(r, randomPlans(r, 1500))
	for i := range records {
		records[i].Digest = strings.Repeat("x", 10_000)
	}
	q := Query{Paths: []string{saved(t, trailOf(t, records...))}, Format: brief}
	if output(t, Query{Paths: []string{storeOf(t, q)}, Format: brief}) != output(t, q) {
		t.Error("the store lists other launches than the text")
	}
}
