package trail

import (
	"fmt"
	"slices"
	"strings"
	"time"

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
