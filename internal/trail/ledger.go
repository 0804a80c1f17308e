package trail

import (
	"cmp"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"strconv"

	"imp/internal/monitor/record"
	"imp/internal/trail/scan"
)

// errIgnored is wrapped by errors about a record that has no place in a launch.
var errIgnored = errors.New("record ignored")

// A ledger joins records into launches, and counts the launches of each J. Any
// start may yet end and any J may come again, so it forgets nothing: all that
// grows with the trail is in scratch space.
type ledger struct {
	salt   string
	wanted func(first *record.Record) bool // whether a launch might be listed
	lines  scratch                         // the records of wanted launches
	rows   scratch                         // a row for each launch, in order of first record
	rowOf  index                           // id to row number, from 1
	runsOf index                           // J to how often it ran
}

// A row is what is known of one launch.
type row struct {
	Start, Close span // Close is the end or the refusal
	J            key  // zero without a credential
	Wanted       bool
	Ran          bool // it counts in runsOf
}

// A span is a record's place in ledger.lines. Size is 0 until the record is
// seen, and At means nothing unless the row is Wanted.
type span struct{ At, Size int64 }

const rowSize = 2*16 + 16 + 2

func newLedger(wanted func(*record.Record) bool) *ledger {
	return &ledger{salt: rand.Text(), wanted: wanted}
}

func (l *ledger) close() {
	for _, s := range []*scratch{&l.lines, &l.rows, &l.rowOf.space, &l.runsOf.space} {
		s.close()
	}
}

func (l *ledger) size() int64 { return l.rows.size / rowSize }

func (l *ledger) keyOf(name string) key {
	sum := sha256.Sum256([]byte(l.salt + name))
	return key(sum[:])
}

// add enters a record, and returns the number of its launch.
func (l *ledger) add(e *scan.Entry) (int64, error) {
	if e.Event != record.Start && e.Event != record.End && e.Event != record.Refuse {
		return 0, fmt.Errorf("%w: launch %.64s has the unknown event %.64q", errIgnored, e.ID, e.Event)
	}
	next := l.size() + 1
	number, err := l.rowOf.update(l.keyOf(e.ID), func(known int64) int64 { return cmp.Or(known, next) })
	if err != nil {
		return 0, err
	}
	var r row
	if number == next {
		r.Wanted = l.wanted(&e.Record)
	} else if r, err = l.row(number); err != nil {
		return 0, err
	}

	place := &r.Close
	if e.Event == record.Start {
		place = &r.Start
	}
	if place.Size > 0 {
		return 0, fmt.Errorf("%w: launch %.64s has a %s too many", errIgnored, e.ID, e.Event)
	}
	*place = span{l.lines.size, int64(len(e.Raw))}
	if r.Wanted {
		if err := l.lines.append(e.Raw); err != nil {
			return 0, err
		}
	}
	if err := l.count(&r, &e.Record); err != nil {
		return 0, err
	}
	var encoded [rowSize]byte
	if _, err := binary.Encode(encoded[:], binary.LittleEndian, &r); err != nil {
		return 0, err
	}
	return number, l.rows.write(encoded[:], (number-1)*rowSize)
}

// count brings runsOf up to date with rec, which r already holds.
func (l *ledger) count(r *row, rec *record.Record) error {
	counted := r.Ran && r.J != key{}
	if r.J == (key{}) && rec.Credential != "" {
		// Each node of a job launches the same J, so in trails that were
		// gathered from several hosts only a repeat on one of them counts.
		r.J = l.keyOf(strconv.Quote(rec.Host) + rec.Credential)
	}
	if rec.Event != record.Start || r.Close.Size == 0 {
		r.Ran = rec.Event != record.Refuse
	}
	if counted == (r.Ran && r.J != key{}) {
		return nil
	}
	_, err := l.runsOf.update(r.J, func(runs int64) int64 {
		if counted {
			return runs - 1
		}
		return runs + 1
	})
	return err
}

func (l *ledger) row(number int64) (r row, err error) {
	var encoded [rowSize]byte
	if err = l.rows.read(encoded[:], (number-1)*rowSize); err == nil {
		_, err = binary.Decode(encoded[:], binary.LittleEndian, &r)
	}
	return r, err
}

// launch returns a launch as it stands, or nil if it is not wanted.
func (l *ledger) launch(number int64) (*Launch, error) {
	r, err := l.row(number)
	if err != nil || !r.Wanted {
		return nil, err
	}
	var launch Launch
	for _, s := range []span{r.Start, r.Close} {
		if s.Size == 0 {
			continue
		}
		line := make([]byte, s.Size)
		if err := l.lines.read(line, s.At); err != nil {
			return nil, err
		}
		entry, err := scan.Parse(line)
		if err != nil {
			return nil, scratchError(err)
		}
		launch.Records = append(launch.Records, entry)
	}
	if r.J != (key{}) {
		launch.Runs, err = l.runsOf.get(r.J)
	}
	return &launch, err
}
