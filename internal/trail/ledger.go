package trail

import (
	"cmp"
	"fmt"

	"imp/internal/trail/scan"
)

// A ledger joins records into launches, and counts the launches of each J.
// Records come in any order, any start may yet end and any J may come again, so
// it takes them all before it lists one. It is a nameless database, which
// touches the disk only when it outgrows its cache.
type ledger struct {
	*database
	pairer
	parts   inserter
	several bool                 // there are several inputs, which may overlap
	ignore  func(*Launch, error) // told of a record too many
	outline scan.Outline
}

func openScratch(schema string) (*database, error) {
	return openDatabase("file:?_mutex=no", "PRAGMA page_size = 8192; PRAGMA journal_mode = OFF;"+schema+"BEGIN;", func(err error) error {
		return fmt.Errorf("working space: %w; hint: set TMPDIR to a folder with room, or narrow the list with --since", err)
	})
}

func openLedger(f Filter, order Order, several bool, ignore func(*Launch, error)) (*ledger, error) {
	db, err := openScratch(`CREATE TABLE parts (id, j, refused, weight, time, arrival, runs, copied, start, stuck, close);`)
	l := &ledger{database: db, parts: inserter{db: db, table: "parts"}, several: several, ignore: ignore}
	l.pairer = pairer{pass: l.insert, filter: f, order: order}
	return l, err
}

func (l *ledger) insert(p *part) error {
	if p.lines.size() == 0 {
		p.arrival = 0 // which keeps it out of the listing
	}
	return l.parts.add(p.lines.size(), p.id, p.j, p.refused, p.weight, p.time.UnixMicro(), p.arrival, int64(p.runs), p.copied,
		p.lines[startStep], p.lines[stuckStep], p.lines[closeStep])
}

// launches follows the last add. It visits them all, in order.
func (l *ledger) launches(visit func(*Launch) error) error {
	var id string
	err := cmp.Or(l.flush(), l.parts.flush(), l.script(`
		CREATE INDEX by_id ON parts (id, j, refused, weight, time, arrival);
		CREATE TABLE split AS SELECT id FROM parts GROUP BY id HAVING count(*) > 1 ORDER BY min(rowid);`))
	if err == nil {
		err = l.each(`SELECT id FROM split`, nil, []any{&id}, func() error {
			_, err := l.merge(id)
			return err
		})
	}
	if err = cmp.Or(err, l.parts.flush(), l.script(`
		CREATE TABLE unusual (j PRIMARY KEY, count) WITHOUT ROWID;
		INSERT INTO unusual SELECT j, sum(NOT refused) AS count FROM parts WHERE j NOT NULL GROUP BY j HAVING count != 1;
		CREATE TABLE listing AS SELECT rowid AS part FROM parts WHERE arrival > 0 ORDER BY weight DESC, time, arrival;`)); err != nil {
		return err
	}
	return l.eachLaunch(`SELECT start, stuck, close, max(runs, coalesce(count, parts.j NOT NULL))
		FROM listing CROSS JOIN parts ON parts.rowid = part LEFT JOIN unusual USING (j) ORDER BY listing.rowid`, nil, visit)
}

// merge makes one part of those with an id. Of the records of one step it keeps
// the first. It reports whether the last part had a record that was new.
func (l *ledger) merge(id string) (gained bool, err error) {
	whole, p := &part{id: id}, part{}
	var faults []error
	var dismissed *part
	columns := []any{&p.j, &p.refused, &p.arrival, &p.runs, &p.copied, &p.lines[startStep], &p.lines[stuckStep], &p.lines[closeStep]}
	err = l.each(`SELECT j, refused, arrival, runs, copied, start, stuck, close FROM parts WHERE id = ? ORDER BY rowid`, []any{id}, columns, func() error {
		whole.runs, whole.copied, gained = max(whole.runs, p.runs), whole.copied || p.copied, false
		if p.lines.size() == 0 && (whole.lines[startStep] == nil || whole.lines[closeStep] == nil) {
			dismissed = cmp.Or(dismissed, &part{id: id, j: p.j, refused: p.refused})
		}
		for step, line := range p.lines {
			if kept := whole.lines[step]; line != nil && kept != nil {
				if fault := checkRepeat(kept, line, l.several || whole.copied); fault != nil && len(faults) <= maxWarnings {
					faults = append(faults, fault)
				}
			} else if line != nil {
				if err := l.outline.Reread(line); err != nil {
					return err
				}
				whole.add(&l.outline, p.arrival, l.order)
				gained = true
			}
		}
		return nil
	})
	if dismissed != nil {
		whole, faults, gained = dismissed, nil, false
	}
	if err == nil && faults != nil {
		launch := new(Launch)
		if err = launch.load(whole.lines, 0); err == nil {
			for _, fault := range faults {
				l.ignore(launch, fault)
			}
		}
	}
	if err == nil {
		_, err = l.exec(`DELETE FROM parts WHERE id = ?`, id)
	}
	return gained, cmp.Or(err, l.insert(whole))
}

// join adds one more record after the listing, and visits its launch unless the record is a repeat.
func (l *ledger) join(o *scan.Outline, visit func(*Launch) error) error {
	err := cmp.Or(l.add(o), l.flush(), l.parts.flush(), l.script(`CREATE INDEX IF NOT EXISTS by_j ON parts (j, refused)`))
	if err != nil {
		return err
	}
	gained, err := l.merge(string(o.ID))
	if err = cmp.Or(err, l.parts.flush()); err != nil || !gained {
		return err
	}
	return l.eachLaunch(`SELECT start, stuck, close, max(runs, (SELECT count(*) FROM parts WHERE j = this.j AND NOT refused))
		FROM parts AS this WHERE id = ?`, []any{string(o.ID)}, visit)
}
