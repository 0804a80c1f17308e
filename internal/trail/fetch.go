package trail

// How launches and records are read back from a ledger.

import (
	"database/sql"
	"iter"
	"sync"
	"time"

	"imp/internal/trail/proc"
	"imp/internal/trail/scan"
)

// placeSQL says where a launch's records are, and where it stands among those of its time.
const placeSQL = `start, stuck, close, arrival`

// A row is a launch whose records are still text.
type row struct {
	launch Launch
	lines  [steps][]byte
}

// load runs a query that gives placeSQL, the runs and rebootSQL. No transaction outlasts it.
func (b *ledger) load(query string, args ...any) (rows []*row) {
	var r row
	var reboot sql.NullString
	columns := []any{&r.launch.arrival, &r.launch.Runs, &reboot}
	for step := range steps {
		columns = append(columns, &r.launch.serials[step], &r.lines[step])
	}
	query = `WITH found (` + placeSQL + `, runs, reboot) AS (` + query + `) SELECT arrival, runs, reboot,
		coalesce(start, 0), (SELECT CAST(line AS BLOB) FROM record WHERE serial = start),
		coalesce(stuck, 0), (SELECT CAST(line AS BLOB) FROM record WHERE serial = stuck),
		coalesce(close, 0), (SELECT CAST(line AS BLOB) FROM record WHERE serial = close) FROM found`
	for range b.each(query, args, columns...) {
		found := r
		if reboot.Valid {
			found.launch.Process.State = proc.Lost
			found.launch.Process.GoneBy, _ = time.Parse(time.RFC3339, reboot.String) // stamp wrote it
		}
		rows = append(rows, &found)
	}
	return rows
}

// decode leaves out the launches whose lines are gone. With an error, it gives those before the fault.
func decode(rows []*row) (found []*Launch, err error) {
	for _, r := range rows {
		l := r.launch
		for step, line := range r.lines {
			if line == nil {
				continue
			}
			l.steps[step], err = scan.Read(line)
			if err != nil {
				return found, err
			}
		}
		if l.firstStep() < steps {
			found = append(found, &l)
		}
	}
	return found, nil
}

// fetch is load and decode.
func (b *ledger) fetch(query string, args ...any) []*Launch {
	found, err := decode(b.load(query, args...))
	b.fail(err)
	return found
}

// launches goes through those of a query like load's. The order is noted first, and the
// records are loaded a few at a time. So no transaction is open while the loop waits for a person.
// Each batch is decoded on another processor, while the loop has the one before.
func (b *ledger) launches(query string) iter.Seq[*Launch] {
	const batch = 64
	start := func(after int) (wait func() ([]*Launch, error)) {
		rows := b.load(`SELECT * FROM listing WHERE rowid > ? AND rowid <= ?`, after, after+batch)
		wait = sync.OnceValues(func() ([]*Launch, error) { return decode(rows) })
		go wait()
		return wait
	}
	return func(yield func(*Launch) bool) {
		b.exec(`DROP TABLE IF EXISTS listing; CREATE TEMP TABLE listing (` + placeSQL + `, runs, reboot);
			INSERT INTO listing ` + query)
		count := ask[int](b.database, `SELECT count(*) FROM listing`)
		next := start(0)
		for after := 0; after < count && b.err == nil; after += batch {
			wait := next
			next = start(after + batch)
			found, err := wait()
			b.fail(err)
			for _, l := range found {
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
			o, err := scan.Read(line)
			if err != nil {
				b.fail(err)
				return
			}
			o.Printed, o.Runs = true, runs
			if !yield(serial, o) {
				return
			}
		}
	}
}
