package trail

import (
	"database/sql"
	"fmt"
	"iter"
	"slices"
	"strings"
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

// No row of launch or record is ever ignored. But before a statement that might abort, SQLite copies
// each page that it will change, which is an eighth of the cost of a save.
func newLedger(db *database, fields []field, ignore func(error)) *ledger {
	return &ledger{
		database: db, fields: fields, ignore: ignore, boots: map[boot]time.Time{},
		rows:  inserter{db: db, into: "INSERT OR IGNORE INTO launch", shape: placeholders(len(fields))},
		lines: inserter{db: db, into: "INSERT OR IGNORE INTO record", shape: "(?, ?, CAST(? AS TEXT))"},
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
	row := make([]any, 0, 32)
	for _, f := range b.fields {
		row = append(row, f.of(l))
	}
	b.rows.add(row...)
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
	const maxBoots = 16 << 10
	if began, known := b.boots[of]; of.id != "" && (!known || when.Before(began)) {
		b.boots[boot{strings.Clone(of.host), strings.Clone(of.id)}] = when // or they would keep their line in memory
	}
	if len(b.boots) == maxBoots {
		b.flushBoots()
	}
}

func (b *ledger) flush() {
	b.rows.flush()
	b.lines.flush()
	b.notes.flush()
}

func (b *ledger) flushBoots() {
	for of, began := range b.boots {
		b.exec(`INSERT INTO boot VALUES (?, ?, ?)
			ON CONFLICT (host, id) DO UPDATE SET began = excluded.began WHERE began > excluded.began`,
			of.host, of.id, stamp(began))
	}
	clear(b.boots)
}

// merge adds to the row of l's id the records that it lacks. Of two records of one step, the first is kept.
func (b *ledger) merge(l *Launch) {
	b.flush()
	found := b.fetch(`SELECT `+placeSQL+`, least_runs, NULL FROM launch WHERE id = ?`, l.First().ID)
	if len(found) == 0 { // a working space has dismissed it
		return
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
	if gained || l.Runs > known.Runs {
		known.Runs = max(known.Runs, l.Runs)
		b.exec(`DELETE FROM launch WHERE id = ?`, l.First().ID)
		b.insert(known)
	}
}

// mergeAll merges the launches that have rows, and inserts the others, which most are, many at a time.
func (b *ledger) mergeAll(launches []*Launch) {
	const many = 64
	for some := range slices.Chunk(launches, many) {
		ids, known := make([]any, many), map[string]bool{}
		for i, l := range some {
			ids[i] = l.First().ID
		}
		var id string
		for range b.each(`SELECT id FROM launch WHERE id IN `+placeholders(many), ids, &id) {
			known[id] = true
		}
		for _, l := range some {
			if known[l.First().ID] {
				b.merge(l)
			} else {
				known[l.First().ID] = true
				b.insert(l)
			}
		}
		b.flush()
	}
}

// placeSQL says where a launch's records are, and where it stands among those of its time.
const placeSQL = `start, stuck, close, arrival`

// fetch loads the launches of a query that gives placeSQL, the runs and rebootSQL, but for
// those whose lines are gone. No transaction outlasts it.
func (b *ledger) fetch(query string, args ...any) (found []*Launch) {
	var row Launch
	var lines [steps]sql.RawBytes
	var reboot sql.NullString
	columns := []any{&row.arrival, &row.Runs, &reboot}
	for step := range steps {
		columns = append(columns, &row.serials[step], &lines[step])
	}
	query = `WITH found (` + placeSQL + `, runs, reboot) AS (` + query + `) SELECT arrival, runs, reboot,
		coalesce(start, 0), (SELECT CAST(line AS BLOB) FROM record WHERE serial = start),
		coalesce(stuck, 0), (SELECT CAST(line AS BLOB) FROM record WHERE serial = stuck),
		coalesce(close, 0), (SELECT CAST(line AS BLOB) FROM record WHERE serial = close) FROM found`
	for range b.each(query, args, columns...) {
		l := row
		for step, line := range lines {
			if line != nil {
				l.steps[step] = b.decode(line)
			}
		}
		if reboot.Valid {
			l.Process.State = proc.Lost
			l.Process.GoneBy, _ = time.Parse(time.RFC3339, reboot.String) // stamp wrote it
		}
		if l.firstStep() < steps && b.err == nil {
			found = append(found, &l)
		}
	}
	return found
}

func (b *ledger) decode(line []byte) *scan.Outline {
	o, err := scan.Read(line)
	b.fail(err)
	return o
}

// launches goes through those of a query like fetch's. The order is noted first, and the
// records are fetched a few at a time. So no transaction is open while the loop waits for a person.
func (b *ledger) launches(query string) iter.Seq[*Launch] {
	return func(yield func(*Launch) bool) {
		b.exec(`DROP TABLE IF EXISTS listing; CREATE TEMP TABLE listing (` + placeSQL + `, runs, reboot);
			INSERT INTO listing ` + query)
		count := ask[int](b.database, `SELECT count(*) FROM listing`)
		for after := 0; after < count && b.err == nil; after += 64 {
			for _, l := range b.fetch(`SELECT * FROM listing WHERE rowid > ?1 AND rowid <= ?1 + 64`, after) {
				if !yield(l) {
					return
				}
			}
		}
	}
}

// records gives at most so many of those that were saved after a serial, each with its own.
func (b *ledger) records(after int64, limit int) iter.Seq2[int64, *scan.Outline] {
	return func(yield func(int64, *scan.Outline) bool) {
		var serial, runs int64
		var line sql.RawBytes
		const query = `SELECT serial, runs, line FROM record WHERE serial > ? ORDER BY serial LIMIT ?`
		for range b.each(query, []any{after, limit}, &serial, &runs, &line) {
			o := b.decode(line)
			if o == nil {
				return
			}
			o.Printed, o.Runs = true, runs
			if !yield(serial, o) {
				return
			}
		}
	}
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
