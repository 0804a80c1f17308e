package trail

import (
	"fmt"
	"regexp"
	"slices"
	"sync"

	"imp/internal/hint"
	"imp/internal/trail/scan"
)

// A workspace is the ledger for text: a nameless database, which touches the disk only
// when it outgrows its cache. Any start may yet end, and any J may come again, so it
// takes all records before it is asked. It is quick because it first only appends, has
// only the columns that it will be asked for, and drops the lines that nobody will want.
type workspace struct {
	*ledger
	filter  *Filter
	wanted  string // which whole launches need their lines
	pairs   pairer
	settled bool
	// putting has the ledger, on another processor, while more text is read.
	putting sync.WaitGroup
}

// openWorkspace takes the SQL that will be asked of it, other than the filter's.
func openWorkspace(f *Filter, asked string, needsLines bool, ignore func(error)) (*workspace, error) {
	early := *f
	early.Replayed = false // which only the whole input tells
	w := &workspace{filter: f, wanted: "0", pairs: pairer{maxDone: 256 << 10, open: map[string]*Launch{}}}
	if needsLines {
		w.wanted = early.where()
	}
	asked += fmt.Sprintln(" first id", placeSQL, runsSQL, rebootSQL, f.where())
	words := regexp.MustCompile(`\w+`).FindAllString(asked, -1)
	used := slices.DeleteFunc(slices.Clone(fields), func(f field) bool { return !slices.Contains(words, f.name) })
	db, err := openDatabase("file:?", func(err error) error {
		err = fmt.Errorf("working space: %w", err)
		return hint.Add(err, "set TMPDIR to a folder with room, or narrow the list with --since")
	})
	if err != nil {
		return nil, err
	}
	db.exec("PRAGMA page_size = 8192; PRAGMA journal_mode = OFF;" + launchTables("main", used) + noteTables("main"))
	db.exec("BEGIN")
	w.ledger = newLedger(db, used, ignore)
	return w, nil
}

// add takes a record. Call settle before the next question.
func (w *workspace) add(o *scan.Outline) error {
	w.pairs.add(o)
	if !w.pairs.isFull() {
		return nil
	}
	w.putting.Wait()
	if w.err != nil {
		return w.err
	}
	launches := w.pairs.take(false)
	w.putting.Go(func() { w.put(launches) })
	return nil
}

// glanceAtBoot lets a record that is passed over still tell that its host was restarted.
func (w *workspace) glanceAtBoot(g scan.Glance) {
	if id := g.Get(scan.BootField); id != nil {
		w.putting.Wait()
		w.noteBoot(boot{string(g.Get(scan.HostField)), string(id)}, g.Time())
	}
}

func (w *workspace) close() {
	w.putting.Wait()
	w.ledger.close()
}

func (w *workspace) put(launches []*Launch) {
	for _, l := range launches {
		w.admitHost(w.filter, l.First().Host)
		for o := range l.Records() {
			w.copies = w.copies || o.Printed
		}
	}
	if w.settled {
		w.mergeAll(launches)
		return
	}
	after := w.serial
	for _, l := range launches {
		w.append(l)
	}
	w.flush()
	var first int64
	wanted := map[int64]bool{}
	if w.wanted != everything {
		for range w.each(`SELECT first FROM launch WHERE first > ? AND (`+w.wanted+`)`, []any{after}, &first) {
			wanted[first] = true
		}
	}
	for _, l := range launches {
		if !l.isWhole() || w.wanted == everything || wanted[l.serials[startStep]] {
			w.keep(l, after)
		}
	}
	w.flush()
}

// settle makes the workspace ready to be asked. From then on, it merges each launch as it comes.
func (w *workspace) settle() {
	w.putting.Wait()
	w.put(w.pairs.take(true))
	w.flushBoots()
	if w.settled {
		return
	}
	w.settled = true
	// Of an id's rows one stays: one that was dismissed, or else the first. The others are merged into it.
	w.exec(`
		CREATE INDEX by_id ON launch (id);
		CREATE TABLE split AS SELECT first FROM launch
			WHERE id IN (SELECT id FROM launch GROUP BY id HAVING count(*) > 1);
		CREATE TABLE kept AS SELECT first, min(first - ((first NOT IN (SELECT serial FROM record)) << 60))
			FROM launch WHERE first IN split GROUP BY id;
		CREATE TABLE rest AS SELECT * FROM launch WHERE first IN split AND first NOT IN (SELECT first FROM kept);
		DELETE FROM launch WHERE first IN (SELECT first FROM rest);`)
	for l := range w.launches(`SELECT ` + placeSQL + `, least_runs, NULL FROM rest ORDER BY first`) {
		w.merge(l)
	}
	w.flush()
}

// count fills the table runs, after settle. Unless more is to come, it leaves out each J that has one launch.
func (w *workspace) count(more bool) {
	w.exec(fmt.Sprintf(`INSERT INTO runs SELECT j, sum(outcome != 'refused') FROM launch WHERE j NOT NULL
		GROUP BY j HAVING count(*) > 1 OR %t;`, more) + countRuns)
}
