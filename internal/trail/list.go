// Package trail turns audit trails into lists and sums of launches, in constant
// memory, and keeps their records in stores. Text is first put in a nameless
// database of the stores' schema, so that the same SQL answers for both.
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
	"iter"
	"slices"
	"time"

	"imp/internal/envelope"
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

// A Format writes launches, or sums.
type Format interface {
	Launch(io.Writer, *Launch, Layout) error
	Sum(io.Writer, *Sum) error
	End(io.Writer) error // after the last launch
}

// A Layout says which columns the records that were read call for.
type Layout struct {
	Hosts     bool // there are several
	Jobs      bool // one has a job id
	HostWidth int  // of the longest name

	host string // the first that a record named
}

func (l *Layout) addHost(host []byte) {
	if l.host == "" {
		l.host = string(host)
	}
	l.Hosts, l.HostWidth = l.Hosts || len(host) > 0 && string(host) != l.host, max(l.HostWidth, len(host))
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
	l.Absent = slices.Clone(q.Filter.Jobs)
	l.emit = func(launch *Launch) error { return q.Format.Launch(l.out, launch, l.layout) }
	defer l.witness.close()
	defer l.close()
	err := l.open()
	if err == nil && q.Save != "" {
		err = l.save(ctx)
	} else if err == nil {
		err = l.list(ctx)
	}
	return l.Totals, cmp.Or(err, l.out.Flush())
}

func (l *listing) save(ctx context.Context) (err error) {
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	s, err := OpenSaver(l.Save, l.Warn, fail)
	if err != nil {
		return err
	}
	s.w.ignore = l.skip
	defer func() {
		saved, saveErr := s.Close()
		l.Saved, err = saved, cmp.Or(saveErr, err)
		l.tell()
	}()
	if l.Filter.where() == everything && l.Verify == nil { // no record need wait for the rest of its launch
		if err := l.read(s.Add); err != nil || !l.Follow {
			return err
		}
		return l.follow(ctx, s.Add)
	}
	l.emit = func(launch *Launch) (err error) {
		for o := range launch.Records() {
			o.Runs = launch.Runs
			err = cmp.Or(err, s.Add(o))
		}
		return err
	}
	return l.list(ctx)
}

// list asks a store directly if that is the only input, and otherwise a workspace.
func (l *listing) list(ctx context.Context) error {
	if len(l.inputs) == 1 && !l.Follow {
		if store, is := l.inputs[0].(*storeReader); is {
			if err := store.open(); err != nil {
				return err
			}
			store.ready(&l.Query, &l.layout)
			err := l.answer(store.ledger)
			return cmp.Or(store.check(), err)
		}
	}
	asked := l.Order.sql()
	if l.SumBy != "" {
		asked = l.SumBy.sql(everything, l.Order)
	}
	w, err := openWorkspace(&l.Filter, asked, l.visitsLaunches(), l.skip)
	if err != nil {
		return err
	}
	defer w.close()
	w.copies = len(l.inputs) > 1 || l.Follow && len(l.folders) > 0
	l.narrow(w.glanceAtBoot)
	if err := l.read(w.add); err != nil {
		return err
	}
	w.settle()
	l.tell()
	if l.visitsLaunches() || l.Filter.Replayed {
		w.count(l.Follow)
	}
	if err := cmp.Or(l.answer(w.ledger), l.out.Flush()); err != nil || !l.Follow {
		return err
	}
	query := l.selection() + " AND id = ?"
	return l.follow(ctx, func(o *scan.Outline) error {
		before := w.serial
		w.add(o)
		w.settle()
		if w.serial == before { // a repeat gets no serial
			return w.err
		}
		err := l.showAll(slices.Values(w.fetch(query, o.ID)))
		return cmp.Or(err, w.err, l.out.Flush())
	})
}

// visitsLaunches reports whether the answer needs more than SQL's sums.
func (l *listing) visitsLaunches() bool {
	return l.SumBy == "" || l.Filter.Running || l.Verify != nil || len(l.Filter.Jobs) > 0
}

func (l *listing) selection() string {
	return "SELECT " + placeSQL + ", " + runsSQL + ", " + rebootSQL + " FROM launch WHERE " + l.Filter.where()
}

func (l *listing) answer(b *ledger) error {
	if l.SumBy == "" {
		err := l.showAll(b.launches(l.selection() + " ORDER BY " + l.Order.sql()))
		if err != nil || b.err != nil || l.Follow || l.Save != "" {
			return cmp.Or(err, b.err)
		}
		return l.Format.End(l.out)
	}
	where := l.Filter.where()
	if l.visitsLaunches() {
		l.emit = func(launch *Launch) error {
			b.exec("INSERT INTO shown VALUES (?)", launch.serials[launch.firstStep()])
			return b.err
		}
		b.exec("CREATE TEMP TABLE shown (first)")
		if err := l.showAll(b.launches(l.selection())); err != nil {
			return err
		}
		where = "first IN shown"
	}
	return b.sums(l.SumBy, l.SumBy.sql(where, l.Order), func(s *Sum) error { return l.Format.Sum(l.out, s) })
}

func (l *listing) showAll(launches iter.Seq[*Launch]) error {
	for launch := range launches {
		launch.Process = l.witness.status(launch)
		if l.Filter.lostBefore(launch.Process, l.Now) {
			l.Lost++
			continue
		}
		if len(l.Absent) > 0 {
			job, _ := launch.First().Job()
			l.Absent = slices.DeleteFunc(l.Absent, func(wanted uint64) bool { return wanted == job })
		}
		if l.Verify != nil {
			if err := launch.verify(l.Verify); err != nil {
				return err
			}
		}
		if launch.Verdict == Bad {
			l.Bad++
		}
		if err := l.emit(launch); err != nil {
			return err
		}
	}
	return nil
}
