// Package trail turns audit trails into lists and sums of launches, in constant
// memory, and keeps their records in stores. SQLite joins, counts and sorts.
// docs/audit.md describes the output and the store.
//
// It runs with a reader's rights: those of whoever may read the trail, or of the
// gateway's user. Nothing here is linked into imp.
package trail

import (
	"bufio"
	"cmp"
	"context"
	"io"
	"slices"
	"sync"
	"time"

	"imp/internal/envelope"
	"imp/internal/trail/proc"
	"imp/internal/trail/scan"
)

// A Query says what to list, and how.
type Query struct {
	Paths     []string // stores, and what scan.Inputs takes
	MustExist bool     // or else a missing file is an empty trail, as it always is with Follow
	OwnTrail  string   // this node's, if it is known
	Filter    Filter
	Now       time.Time // as the filter was told
	Order     Order
	SumBy     Grouping
	Format    Format
	Save      string // a store that takes the records, in place of a listing
	Follow    bool
	Verify    envelope.Decoder    // nil to take the records' word
	Warn      func(text string)   // told of each part of the trail that was passed over
	Progress  func(records int64) // if set, told now and then how many were read
}

// A Format writes a launch or a sum.
type Format interface {
	Launch(io.Writer, *Launch, Layout) error
	Sum(io.Writer, *Sum) error
}

// Totals count what a query met.
type Totals struct {
	Records int64    // read from text, whether listed or not
	Saved   int64    // records that the store lacked
	Bad     int64    // listed launches that failed verification
	Lost    int64    // launches that Running left out, because their monitors are gone
	Absent  []uint64 // the filter's jobs of which nothing was listed
}

type listing struct {
	reading
	emit    func(*Launch) error
	witness witness
	out     *bufio.Writer
}

// Run lists each launch once. With Follow it goes on until ctx ends, and lists a
// launch afresh for each new record.
func (q Query) Run(ctx context.Context, out io.Writer) (Totals, error) {
	l := &listing{reading: reading{Query: q}, witness: witness{path: q.OwnTrail}, out: bufio.NewWriterSize(out, 64<<10)}
	l.Absent, l.emit = slices.Clone(q.Filter.Jobs), func(launch *Launch) error { return q.Format.Launch(l.out, launch, l.layout) }
	defer l.witness.close()
	err := l.open()
	switch {
	case err != nil:
	case q.Save != "":
		err = l.save(ctx)
	case q.SumBy != "":
		err = l.sum(ctx)
	default:
		err = l.list(ctx, q.Order)
	}
	l.close()
	return l.Totals, cmp.Or(err, l.out.Flush())
}

func (l *listing) sum(ctx context.Context) error {
	t, err := openTally(l.SumBy)
	if err != nil {
		return err
	}
	defer t.close()
	l.emit = t.add
	if err := l.list(ctx, ByTime); err != nil {
		return err
	}
	return t.sums(l.Order, func(s *Sum) error { return l.Format.Sum(l.out, s) })
}

func (l *listing) save(ctx context.Context) (err error) {
	db, err := openToWrite(l.Save, l.Warn)
	if err != nil {
		return err
	}
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	s := newSaver(db, l.skip, fail)
	defer func() {
		saveErr := s.close()
		l.Saved, err = s.saved, cmp.Or(saveErr, err)
		l.tell()
	}()
	if l.Filter.isZero() && l.Verify == nil { // no record need wait for the rest of its launch
		if err := l.read(s.add); err != nil || !l.Follow {
			return err
		}
		return l.follow(ctx, s.add)
	}
	l.emit = func(launch *Launch) (err error) {
		for _, o := range launch.Records {
			o.Runs = uint32(launch.Runs)
			err = cmp.Or(err, s.add(o))
		}
		return err
	}
	return l.list(ctx, ByTime)
}

// list reads to the end before it lists anything, because the last record may
// end the first launch, or repeat its J.
func (l *listing) list(ctx context.Context, order Order) error {
	if len(l.inputs) == 1 && !l.Follow {
		if store, is := l.inputs[0].(*storeInput); is {
			return listStore(store.path, &l.Filter, order, &l.layout, l.show)
		}
	}
	ledger, err := openLedger(l.Filter, order, len(l.inputs) > 1, func(launch *Launch, fault error) {
		if l.Filter.concerns(launch.first()) && l.Filter.admitsTime(launch.first().Time, launch.last()) {
			l.skip(fault)
		}
	})
	if err != nil {
		return err
	}
	defer ledger.close()
	l.narrow()
	if err := l.read(ledger.add); err != nil {
		return err
	}
	told := sync.OnceFunc(l.tell)
	err = ledger.launches(func(launch *Launch) error {
		told()
		return l.show(launch)
	})
	told()
	if err = cmp.Or(err, l.out.Flush()); err != nil || !l.Follow {
		return err
	}
	return l.follow(ctx, func(o *scan.Outline) error {
		return cmp.Or(ledger.join(o, l.show), l.out.Flush())
	})
}

func (l *listing) show(launch *Launch) error {
	if !l.Filter.selects(launch) {
		return nil
	}
	launch.Process = l.witness.status(launch)
	if p := launch.Process; l.Filter.Running && p.State == proc.Lost && !l.Filter.Since.Before(cmp.Or(p.GoneBy, l.Now)) {
		l.Lost++
		return nil
	}
	if len(l.Absent) > 0 {
		job, _ := launch.first().Job()
		l.Absent = slices.DeleteFunc(l.Absent, func(wanted uint64) bool { return wanted == job })
	}
	if l.Verify != nil {
		if err := launch.verify(l.Verify); err != nil {
			return err
		}
		if launch.Verdict == Bad {
			l.Bad++
		}
	}
	return l.emit(launch)
}
