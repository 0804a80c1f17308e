// Package trail turns the audit trail into a list of launches, in constant
// memory. docs/audit-command.md describes its output.
package trail

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"

	"imp/internal/envelope"
	"imp/internal/trail/scan"
)

// maxWarnings limits the lines spent on damage that is already in the trail.
const maxWarnings = 10

// A Query says what to list, and how.
type Query struct {
	Path   string // of the live file
	Filter Filter
	Format Format
	Follow bool
	Verify envelope.Decoder  // nil to take the records' word
	Warn   func(text string) // told of each part of the trail that was passed over
}

// Totals count what a query met.
type Totals struct {
	Records int64 // read, whether listed or not
	Skipped int64 // damaged lines and files, and ignored records
	Bad     int64 // listed launches that failed verification
}

type listing struct {
	Query
	Totals
	trail  *scan.Reader
	ledger *ledger
	out    *bufio.Writer
}

// Run lists each launch once, in the order in which they began. With Follow it
// goes on until ctx ends, and lists a launch afresh for each new record.
func (q Query) Run(ctx context.Context, out io.Writer) (Totals, error) {
	l := listing{
		Query:  q,
		trail:  scan.NewReader(q.Path, scan.Cursor{}),
		ledger: newLedger(q.Filter.admits),
		out:    bufio.NewWriterSize(out, 64<<10),
	}
	defer l.trail.Close()
	defer l.ledger.close()
	err := l.readBacklog()
	for number := int64(1); err == nil && number <= l.ledger.size(); number++ {
		err = l.show(number)
	}
	if err = cmp.Or(err, l.out.Flush()); err == nil && q.Follow {
		err = l.follow(ctx)
	}
	return l.Totals, err
}

// readBacklog reads to the trail's end before anything is listed, because the
// last record may end the first launch, or repeat its J.
func (l *listing) readBacklog() error {
	var warnings []string
	for more := true; more; {
		_, err := l.enter(l.trail.Next())
		if err == io.EOF {
			more, err = false, nil
			if torn := l.trail.Unfinished(); torn != nil && !l.Follow {
				err = torn
			}
		}
		if err == nil {
			continue
		}
		if !skippable(err) {
			return err
		}
		if l.Skipped++; l.Skipped <= maxWarnings {
			warnings = append(warnings, err.Error())
		}
	}
	if l.Records == 0 && l.Skipped > 0 && !l.Follow {
		return fmt.Errorf("no audit records found: %s", warnings[0])
	}
	for _, text := range warnings {
		l.Warn(text)
	}
	if l.Skipped > maxWarnings {
		l.Warn(fmt.Sprintf("%d more parts of the trail were passed over", l.Skipped-maxWarnings))
	}
	return nil
}

func (l *listing) follow(ctx context.Context) error {
	for {
		number, err := l.enter(l.trail.Follow(ctx))
		switch {
		case err == nil:
			err = cmp.Or(l.show(number), l.out.Flush())
		case skippable(err):
			l.Skipped++
			l.Warn(err.Error())
			continue
		}
		if err != nil {
			return err
		}
	}
}

func (l *listing) enter(e *scan.Entry, err error) (number int64, _ error) {
	if err != nil {
		return 0, err
	}
	l.Records++
	return l.ledger.add(e)
}

func skippable(err error) bool {
	_, damaged := errors.AsType[*scan.Damage](err)
	return damaged || errors.Is(err, errIgnored)
}

func (l *listing) show(number int64) error {
	launch, err := l.ledger.launch(number)
	if err != nil || launch == nil || !l.Filter.matches(launch) {
		return err
	}
	if l.Verify != nil {
		if err := launch.verify(l.Verify); err != nil {
			return err
		}
		if launch.Verdict == Bad {
			l.Bad++
		}
	}
	return l.Format(l.out, launch)
}
