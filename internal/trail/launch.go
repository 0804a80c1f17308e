package trail

import (
	"cmp"
	"errors"
	"fmt"

	"imp/internal/envelope"
	"imp/internal/monitor/record"
	"imp/internal/munge"
	"imp/internal/trail/scan"
)

// An Outcome is how a launch stands.
type Outcome string

// The outcomes.
const (
	OK         Outcome = "ok"
	Failed     Outcome = "failed"
	Killed     Outcome = "killed"
	Refused    Outcome = "refused"
	Unfinished Outcome = "unfinished" // still running, or its end was never recorded
)

// A Verdict is the result of checking a launch's credential again.
type Verdict string

// The verdicts.
const (
	Good     Verdict = "good"
	Bad      Verdict = "bad"
	Unsigned Verdict = "unsigned"
)

// A Launch is the records that share an id.
type Launch struct {
	Records []scan.Outline // one or two; a start comes first
	Runs    int64          // how often its J ran on its host; 0 without a credential
	Verdict Verdict        // empty unless it was verified
	Fault   string         // why the Verdict is Bad

	space [2]scan.Outline
}

func (l *Launch) first() *scan.Outline { return &l.Records[0] }
func (l *Launch) last() *scan.Outline  { return &l.Records[len(l.Records)-1] }

// Outcome is decided by the last record.
func (l *Launch) Outcome() Outcome {
	switch r := l.last(); {
	case r.Event == record.Start:
		return Unfinished
	case r.Event == record.Refuse:
		return Refused
	case r.Signal != 0:
		return Killed
	case r.Exit == 0:
		return OK
	}
	return Failed
}

// Replayed reports whether this is one of several runs of a J, be it the first.
func (l *Launch) Replayed() bool { return l.Runs > 1 && l.Outcome() != Refused }

// verify sets the verdict. It fails only if munged cannot give one.
func (l *Launch) verify(realm envelope.Decoder) error {
	first, firstErr := scan.Parse(l.first().Raw)
	last, lastErr := scan.Parse(l.last().Raw)
	fault := cmp.Or(firstErr, lastErr)
	switch {
	case fault != nil:
	case !agree(&first.Record, &last.Record):
		fault = fmt.Errorf("its start and %s records disagree", last.Event)
	case first.Credential == "" && first.Signed.IsZero():
		l.Verdict = Unsigned
		return nil
	default:
		fault = scan.Check(realm, &first.Record)
	}
	switch {
	case fault == nil:
		l.Verdict = Good
	case errors.Is(fault, munge.ErrUnavailable):
		return fault
	default:
		l.Verdict, l.Fault = Bad, fault.Error()
	}
	return nil
}

// agree reports whether last repeats first's signed fields, where it has them.
func agree(first, last *record.Record) bool {
	return (last.Credential == "" || last.Credential == first.Credential) &&
		(last.Digest == "" || last.Digest == first.Digest) &&
		(last.Signed.IsZero() || last.Signed.Equal(first.Signed)) &&
		(last.User == nil || first.User != nil && *last.User == *first.User)
}
