package trail

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"slices"

	"imp/internal/envelope"
	"imp/internal/monitor/record"
	"imp/internal/munge"
	"imp/internal/trail/proc"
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

var outcomes = []Outcome{OK, Failed, Killed, Refused, Unfinished}

// A Verdict is the result of checking a launch's credential again.
type Verdict string

// The verdicts.
const (
	Good     Verdict = "good"
	Bad      Verdict = "bad"
	Unsigned Verdict = "unsigned"
)

// A step is a record's place in its launch, which has at most one record of each.
type step int

const (
	startStep step = iota
	stuckStep
	closeStep // an end or a refusal
	steps
)

var stepOf = map[record.Event]step{record.Start: startStep, record.Stuck: stuckStep, record.End: closeStep, record.Refuse: closeStep}

// errIgnored is wrapped by errors about a record that has no place in a launch.
var errIgnored = errors.New("record ignored")

// A Launch is the records that share an id.
type Launch struct {
	Records []*scan.Outline // in the order of their steps
	Runs    int64           // how often its J ran on its host; 0 without a credential
	Verdict Verdict         // empty unless it was verified
	Fault   string          // why the Verdict is Bad
	Process proc.Status     // of an unfinished launch on its own node

	space [steps]scan.Outline
}

// The lines of a launch have one record for each step, or nil.
type lines [steps][]byte

// first is steps if there is no line.
func (l *lines) first() (first step) {
	for first < steps && l[first] == nil {
		first++
	}
	return first
}

func (l *lines) size() int { return len(l[startStep]) + len(l[stuckStep]) + len(l[closeStep]) }

// load replaces the launch. It has at least one line, and keeps them all.
func (l *Launch) load(from lines, runs int64) error {
	l.Records, l.Runs, l.Verdict, l.Fault, l.Process = l.Records[:0], runs, "", "", proc.Status{}
	for i, line := range from {
		if line != nil {
			if err := l.space[i].Reread(line); err != nil {
				return err
			}
			l.Records = append(l.Records, &l.space[i])
		}
	}
	if len(l.Records) == 0 {
		return errors.New("a launch has lost its records")
	}
	return nil
}

func (l *Launch) first() *scan.Outline { return l.Records[0] }
func (l *Launch) last() *scan.Outline  { return l.Records[len(l.Records)-1] }

// Outcome is decided by the last record.
func (l *Launch) Outcome() Outcome { return outcomeOf(l.last()) }

func outcomeOf(last *scan.Outline) Outcome {
	switch {
	case last.Event == record.Start || last.Event == record.Stuck:
		return Unfinished
	case last.Event == record.Refuse:
		return Refused
	case last.Signal != 0:
		return Killed
	case last.Exit == 0:
		return OK
	}
	return Failed
}

// stuck returns the latest record that tells of processes that outlived SIGKILL, or nil.
func (l *Launch) stuck() *scan.Outline {
	for _, o := range slices.Backward(l.Records) {
		if o.Stuck || o.Event == record.Stuck {
			return o
		}
	}
	return nil
}

// survivors are those processes, as far as they can be read.
func (l *Launch) survivors() record.Survivors {
	if o := l.stuck(); o != nil {
		if entry, err := scan.Parse(o.Raw); err == nil {
			return entry.Stuck
		}
	}
	return nil
}

// keyOfJ names a J on one host, or is nil. Each node of a job launches the same
// J, so only a repeat on one of them counts. Stores hold these keys.
func keyOfJ(o *scan.Outline) []byte {
	if len(o.Credential) == 0 {
		return nil
	}
	text := binary.AppendUvarint(make([]byte, 0, 512), uint64(len(o.Host)))
	sum := sha256.Sum256(append(append(text, o.Host...), o.Credential...))
	return sum[:16]
}

func (l *Launch) keyOfJ() []byte {
	if len(l.first().Credential) > 0 {
		return keyOfJ(l.first())
	}
	return keyOfJ(l.last())
}

// checkRepeat judges a second record of one step. It is no fault if it is a copy, and one was to be expected.
func checkRepeat(kept, repeat []byte, expected bool) error {
	var a, b any // jq may have spelled a copy in its own way
	if expected && (bytes.Equal(kept, repeat) || json.Unmarshal(kept, &a) == nil && json.Unmarshal(repeat, &b) == nil && reflect.DeepEqual(a, b)) {
		return nil
	}
	var o scan.Outline
	if err := o.Reread(repeat); err != nil {
		return err
	}
	return fmt.Errorf("%w: launch %.64s has one %s too many", errIgnored, o.ID, o.Event)
}

// Replayed reports whether this is one of several runs of a J, be it the first.
func (l *Launch) Replayed() bool { return l.Runs > 1 && l.Outcome() != Refused }

// verify sets the verdict. It fails only if munged cannot give one.
func (l *Launch) verify(realm envelope.Decoder) error {
	first, fault := scan.Parse(l.first().Raw)
	for _, o := range l.Records[1:] {
		later, err := scan.Parse(o.Raw)
		if fault = cmp.Or(fault, err); fault == nil && !agree(&first.Record, &later.Record) {
			fault = fmt.Errorf("its %s and %s records disagree", first.Event, later.Event)
		}
	}
	switch {
	case fault != nil:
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
