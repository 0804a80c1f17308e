package trail

import (
	"cmp"
	"database/sql"
	"fmt"
	"slices"
	"time"

	"imp/internal/trail/proc"
	"imp/internal/trail/scan"
)

// A ledger is a database of launches: a store, or the working space for text.
type ledger struct {
	*database
	fields []field     // that it fills
	serial int64       // of the last record
	copies bool        // a record may well come twice
	ignore func(error) // told of a record too many

	rows, lines, notes inserter
	boots              map[boot]time.Time // not yet in the table
}

type boot struct{ host, id string }

func newLedger(db *database, fields []field, ignore func(error)) *ledger {
	return &ledger{
		database: db, fields: fields, ignore: ignore, boots: map[boot]time.Time{},
		rows:  inserter{db: db, into: "INSERT INTO launch", shape: placeholders(len(fields))},
		lines: inserter{db: db, into: "INSERT INTO record", shape: "(?, ?, CAST(? AS TEXT))"},
		notes: inserter{db: db, into: "INSERT OR IGNORE INTO note", shape: placeholders(4)},
	}
}

// append adds a row, whether or not the id has one. It gives serials to the records that lack them.
func (b *ledger) append(l *Launch) {
	for step, o := range l.steps {
		if o != nil && l.serials[step] == 0 {
			b.serial++
			l.serials[step] = b.serial
			b.note(b.serial, o)
		}
	}
	for _, f := range b.fields {
		b.rows.add(f.of(l))
	}
}

// keep adds the lines of the records that came after a serial.
func (b *ledger) keep(l *Launch, after int64) {
	for step, o := range l.steps {
		if l.serials[step] > after {
			b.lines.add(l.serials[step], l.Runs, o.Raw)
		}
	}
}

// insert is append and keep.
func (b *ledger) insert(l *Launch) {
	after := b.serial
	b.append(l)
	b.keep(l, after)
}

func (b *ledger) note(serial int64, o *scan.Outline) {
	if o.Monitor != nil {
		b.noteBoot(boot{o.Host, o.Monitor.BootID}, o.Time)
	}
	if cause := CauseOf(o); cause != "" || o.OneUser || IsTrial(o) {
		b.notes.add(serial, nonzero(string(cause)), o.OneUser, IsTrial(o))
	}
}

func (b *ledger) noteBoot(of boot, when time.Time) {
	if of.id == "" {
		return
	}
	if began, known := b.boots[of]; !known || when.Before(began) {
		b.boots[of] = when
	}
}

func (b *ledger) flush() error { return cmp.Or(b.rows.flush(), b.lines.flush(), b.notes.flush()) }

func (b *ledger) flushBoots() error {
	for of, began := range b.boots {
		err := b.exec(`INSERT INTO boot VALUES (?, ?, ?)
			ON CONFLICT (host, id) DO UPDATE SET began = excluded.began WHERE began > excluded.began`,
			of.host, of.id, stamp(began))
		if err != nil {
			return err
		}
	}
	clear(b.boots)
	return nil
}

// merge adds to the row of l's id the records that it lacks. Of two records of one step, the first is kept.
func (b *ledger) merge(l *Launch) error {
	if err := b.flush(); err != nil {
		return err
	}
	found, err := b.fetch(`SELECT `+placeSQL+`, least_runs, NULL FROM launch WHERE id = ?`, l.First().ID)
	if err != nil || len(found) == 0 || found[0].firstStep() == steps { // a working space has dismissed it
		return err
	}
	known, gained := found[0], false
	if l.firstStep() < known.firstStep() {
		known.arrival = l.arrival
	}
	for step, o := range l.steps {
		if o != nil && known.steps[step] == nil {
			known.steps[step], known.serials[step], gained = o, l.serials[step], true
		} else if o != nil && !(b.copies && isCopy(known.steps[step], o)) {
			b.ignore(fmt.Errorf("record ignored: launch %.64s has one %s too many", o.ID, o.Event))
		}
	}
	if !gained && l.Runs <= known.Runs {
		return nil
	}
	known.Runs = max(known.Runs, l.Runs)
	if err := b.exec(`DELETE FROM launch WHERE id = ?`, l.First().ID); err != nil {
		return err
	}
	b.insert(known)
	return b.flush()
}

// mergeAll merges the launches that have rows, and inserts the others, which most are, many at a time.
func (b *ledger) mergeAll(launches []*Launch) error {
	const many = 64
	for some := range slices.Chunk(launches, many) {
		ids, known := make([]any, many), map[string]bool{}
		for i, l := range some {
			ids[i] = l.First().ID
		}
		var id string
		err := b.each(`SELECT id FROM launch WHERE id IN `+placeholders(many), ids, []any{&id}, func() error {
			known[id] = true
			return nil
		})
		for _, l := range some {
			if !known[l.First().ID] {
				known[l.First().ID] = true
				b.insert(l)
			} else if err == nil {
				err = b.merge(l)
			}
		}
		if err != nil {
			return err
		}
		if err := b.flush(); err != nil {
			return err
		}
	}
	return nil
}

// placeSQL says where a launch's records are, and where it stands among those of its time.
const placeSQL = `start, stuck, close, arrival`

// fetch loads the launches of a query that gives placeSQL, the runs and rebootSQL.
// No transaction outlasts it.
func (b *ledger) fetch(query string, args ...any) (found []*Launch, err error) {
	var row Launch
	var lines [steps][]byte
	var reboot sql.NullString
	columns := []any{&row.arrival, &row.Runs, &reboot}
	for step := range steps {
		columns = append(columns, &row.serials[step], &lines[step])
	}
	query = `WITH found (` + placeSQL + `, runs, reboot) AS (` + query + `) SELECT arrival, runs, reboot,
		coalesce(start, 0), (SELECT CAST(line AS BLOB) FROM record WHERE serial = start),
		coalesce(stuck, 0), (SELECT CAST(line AS BLOB) FROM record WHERE serial = stuck),
		coalesce(close, 0), (SELECT CAST(line AS BLOB) FROM record WHERE serial = close) FROM found`
	err = b.each(query, args, columns, func() (err error) {
		l := row
		for step, line := range lines {
			if line != nil && err == nil {
				l.steps[step], err = scan.Read(line)
			}
		}
		if reboot.Valid {
			l.Process.State = proc.Lost
			l.Process.GoneBy, _ = time.Parse(time.RFC3339, reboot.String) // stamp wrote it
		}
		found = append(found, &l)
		return b.fail(err)
	})
	return found, err
}

// visit goes through the launches of a query like fetch's. The
// order is noted first, and the records are fetched a few at a time. So no
// transaction is open while visit waits for a person.
func (b *ledger) visit(query string, visit func(*Launch) error) error {
	err := b.script(`DROP TABLE IF EXISTS listing; CREATE TEMP TABLE listing (` + placeSQL + `, runs, reboot);
		INSERT INTO listing ` + query)
	for after := 0; err == nil; after += 64 {
		found, err := b.fetch(`SELECT `+placeSQL+`, runs, reboot FROM listing
			WHERE rowid > ?1 AND rowid <= ?1 + 64`, after)
		if err != nil || len(found) == 0 {
			return err
		}
		for _, l := range found {
			if l.firstStep() == steps { // it was dropped meanwhile
				continue
			}
			if err := visit(l); err != nil {
				return err
			}
		}
	}
	return err
}

// A pairer spares SQLite half of its rows: most starts are soon followed by their ends.
type pairer struct {
	maxDone   int // bytes
	arrival   int64
	open      map[string]*Launch
	openBytes int
	done      []*Launch
	doneBytes int
}

func (p *pairer) add(o *scan.Outline) {
	step := stepOf[o.Event]
	if l := p.open[o.ID]; l != nil && l.steps[step] != nil { // a repeat is judged where the two are merged
		p.finish(l)
	}
	p.arrival++
	l := p.open[o.ID]
	if l == nil {
		l = new(Launch)
		p.open[o.ID] = l
	}
	if step < l.firstStep() {
		l.arrival = p.arrival
	}
	l.steps[step], l.Runs, p.openBytes = o, max(l.Runs, o.Runs), p.openBytes+footprint(o)
	if step == closeStep {
		p.finish(l)
	}
}

// footprint is about what a record takes in memory.
func footprint(o *scan.Outline) int { return len(o.Raw) + 600 }

func (p *pairer) finish(l *Launch) {
	delete(p.open, l.First().ID)
	for o := range l.Records() {
		p.openBytes, p.doneBytes = p.openBytes-footprint(o), p.doneBytes+footprint(o)
	}
	p.done = append(p.done, l)
}

// maxOpen bounds the bytes of the launches that wait for their ends.
const maxOpen = 4 << 20

func (p *pairer) isFull() bool { return p.doneBytes >= p.maxDone || p.openBytes >= maxOpen }

// take empties it of the launches that have ended. It gives the others too if asked, or if they are too many.
func (p *pairer) take(all bool) (launches []*Launch) {
	if all || p.openBytes >= maxOpen {
		for _, l := range p.open {
			p.finish(l)
		}
	}
	launches, p.done, p.doneBytes = p.done, nil, 0
	return launches
}
