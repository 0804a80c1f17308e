// Package trail turns audit trails into a list of launches, in constant memory.
// docs/audit-command.md describes its output.
//
// It runs with a reader's rights: those of whoever may read the trail, or of the
// gateway's user. Nothing here is linked into imp.
package trail

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"

	"imp/internal/envelope"
	"imp/internal/trail/scan"
	_ "imp/internal/trail/store"
)

// maxWarnings limits the lines spent on damage that is already in the trail.
const maxWarnings = 10

// A Query says what to list, and how.
type Query struct {
	Paths     []string // as scan.Inputs takes them
	MustExist bool     // or else a missing file is an empty trail, as it always is with Follow
	Filter    Filter
	Format    Format
	Follow    bool
	Verify    envelope.Decoder  // nil to take the records' word
	Warn      func(text string) // told of each part of the trail that was passed over
}

// Totals count what a query met.
type Totals struct {
	Records int64 // read, whether listed or not
	Bad     int64 // listed launches that failed verification
}

type listing struct {
	Query
	Totals
	inputs   []*scan.Input
	ledger   ledger
	register register
	layout   Layout
	host     []byte // the first that a record named
	skipped  int64  // damaged lines and files, and ignored records
	untold   int64
	warnings []string
	out      *bufio.Writer
}

// Run lists each launch once, in the order in which they began. With Follow it
// goes on until ctx ends, and lists a launch afresh for each new record.
func (q Query) Run(ctx context.Context, out io.Writer) (Totals, error) {
	l := &listing{Query: q, out: bufio.NewWriterSize(out, 64<<10)}
	l.ledger.filter = &l.Filter
	defer l.ledger.close()
	defer l.register.close()
	var err error
	if l.inputs, err = scan.Inputs(q.Paths); err == nil {
		err = l.listBacklog()
	}
	if err = cmp.Or(err, l.out.Flush()); err == nil && q.Follow {
		err = l.follow(ctx)
		return l.Totals, err
	}
	for _, in := range l.inputs {
		in.Close()
	}
	return l.Totals, err
}

// listBacklog reads to the end before anything is listed, because the last record
// may end the first launch, or repeat its J.
func (l *listing) listBacklog() error {
	for _, in := range l.inputs {
		if err := l.read(in); err != nil {
			return err
		}
	}
	if l.Records == 0 && l.skipped > 0 && !l.Follow {
		return fmt.Errorf("no audit records found: %s", l.warnings[0])
	}
	var every func(*row) error
	if l.Follow { // what is yet to come may need any column
		every, l.layout.Jobs = l.register.add, true
		l.layout.Hosts = l.layout.Hosts || len(l.inputs) > 1 || slices.ContainsFunc(l.inputs, (*scan.Input).IsPipe)
	}
	defer l.tell()
	return l.ledger.settle(l.skip, every, func(r *row) error {
		l.tell()
		return l.show(r)
	})
}

func (l *listing) read(in *scan.Input) error {
	if in.Growing = l.Follow; l.Follow && in.IsPipe() {
		return nil
	} else if !l.Follow {
		defer in.Close()
	}
	var o scan.Outline
	for before := l.Records; ; {
		var r row
		err := in.Next(&o)
		if err == nil {
			r, err = l.enter(&o)
		}
		switch {
		case err == nil:
			if err := l.ledger.notes.add(&r); err != nil {
				return err
			}
		case err == io.EOF && l.Records == before && l.MustExist && !l.Follow && !in.IsPipe():
			_, err := os.Stat(in.Path)
			return err
		case err == io.EOF:
			return nil
		case skippable(err):
			l.skip(err)
		default:
			return err
		}
	}
}

func (l *listing) enter(o *scan.Outline) (row, error) {
	l.Records++
	if len(l.host) == 0 {
		l.host = append(l.host, o.Host...)
	}
	if len(o.Host) > 0 && string(o.Host) != string(l.host) {
		l.layout.Hosts = true
	}
	l.layout.HostWidth = max(l.layout.HostWidth, len(o.Host))
	if !l.layout.Jobs {
		_, l.layout.Jobs = o.Job()
	}
	return l.ledger.rowOf(o, len(l.inputs) > 1)
}

func skippable(err error) bool {
	_, damaged := errors.AsType[*scan.Damage](err)
	return damaged || errors.Is(err, errIgnored)
}

// skip notes a warning for tell.
func (l *listing) skip(cause error) {
	if l.skipped++; l.skipped <= maxWarnings {
		l.warnings = append(l.warnings, cause.Error())
	} else {
		l.untold++
	}
}

func (l *listing) tell() {
	for _, text := range l.warnings {
		l.Warn(text)
	}
	if l.untold > 0 {
		l.Warn(fmt.Sprintf("%d more parts of the trail were passed over", l.untold))
	}
	l.warnings, l.untold = nil, 0
}

func (l *listing) show(r *row) error {
	launch, err := l.ledger.launch(r)
	if err != nil {
		return err
	}
	if r.is(closed) && r.close == 0 {
		l.Warn(fmt.Sprintf("launch %.64s is listed without its last record, which is out of order and disagrees with its start; hint: list it with --id alone", launch.first().ID))
	}
	if !l.Filter.admitsOutcome(launch) {
		return nil
	}
	if l.Verify != nil {
		if err := launch.verify(l.Verify); err != nil {
			return err
		}
		if launch.Verdict == Bad {
			l.Bad++
		}
	}
	return l.Format(l.out, launch, l.layout)
}
