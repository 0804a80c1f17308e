package trail

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"iter"
	"math"
	"reflect"
	"syscall"
	"time"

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

// Outcomes lists them all.
var Outcomes = []Outcome{OK, Failed, Killed, Refused, Unfinished}

// A Cause is what ended a launch from outside, whatever its Outcome.
type Cause string

// The causes.
const (
	Timeout     Cause = "timeout"
	Cancel      Cause = "cancel" // Flux also cancels a job after any fatal exception
	OutOfMemory Cause = "oom"
)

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

var stepOf = map[record.Event]step{
	record.Start: startStep, record.Stuck: stuckStep, record.End: closeStep, record.Refuse: closeStep,
}

// A Launch is the records that share an id.
type Launch struct {
	Runs    int64       // how often its J ran on its host; 0 without a credential
	Verdict Verdict     // empty unless it was verified
	Fault   string      // why the Verdict is Bad
	Process proc.Status // of an unfinished launch

	steps   [steps]*scan.Outline // each may be nil
	serials [steps]int64         // of those records in a ledger, or 0
	arrival int64                // orders launches that began at one time
}

// Records are in the order of their steps.
func (l *Launch) Records() iter.Seq[*scan.Outline] {
	return func(yield func(*scan.Outline) bool) {
		for _, o := range l.steps {
			if o != nil && !yield(o) {
				return
			}
		}
	}
}

// firstStep is steps if there is no record.
func (l *Launch) firstStep() (first step) {
	for first < steps && l.steps[first] == nil {
		first++
	}
	return first
}

// First is the start, unless that is missing.
func (l *Launch) First() *scan.Outline { return l.steps[l.firstStep()] }

// Last is the end or the refusal, if there is one.
func (l *Launch) Last() *scan.Outline {
	return cmp.Or(l.steps[closeStep], l.steps[stuckStep], l.First())
}

func (l *Launch) isWhole() bool { return l.steps[startStep] != nil && l.steps[closeStep] != nil }

// Job is the Flux job id in decimal, or empty.
func (l *Launch) Job() string {
	if job, has := l.First().Job(); has {
		return decimal(job)
	}
	return ""
}

// Outcome is decided by the last record.
func (l *Launch) Outcome() Outcome {
	switch last := l.steps[closeStep]; {
	case last == nil:
		return Unfinished
	case last.Event == record.Refuse:
		return Refused
	case last.Signal != 0:
		return Killed
	case last.Exit != nil && *last.Exit == 0:
		return OK
	}
	return Failed
}

// CauseOf is empty unless the record closes its launch, and tells why. Flux cancels a job
// after a memory kill, so the kill comes first. But a job that reached its time limit outlived it.
func CauseOf(o *scan.Outline) Cause {
	switch {
	case o.Event != record.End && o.Event != record.Refuse:
	case o.EndSignal == int64(syscall.SIGALRM):
		return Timeout
	case o.Cgroup.OOMKills > 0:
		return OutOfMemory
	case o.EndSignal != 0:
		return Cancel
	}
	return ""
}

// IsTrial knows a launch of `imp-client doctor --launch` by its last argument, which the owner chose.
func IsTrial(o *scan.Outline) bool {
	return len(o.Args) > 0 && o.Args[len(o.Args)-1] == "imp-doctor-trial"
}

// forever is when an unfinished launch ends.
var forever = time.Date(9999, 1, 1, 0, 0, 0, 0, time.UTC)

// span returns the times between which the launch may have been running.
func (l *Launch) span() (from, to time.Time) {
	first, last := l.First().Time, l.Last()
	if last.Event != record.End {
		return first, forever
	}
	runtime := seconds(last.Runtime)
	switch began := last.Time.Add(-runtime); {
	case first.Equal(last.Time): // its start is gone
		return began, last.Time
	case first.After(last.Time) || first.Sub(began) > time.Second: // the clock was stepped back, at an unknown moment
		return began, first.Add(runtime)
	}
	return first, last.Time
}

func seconds(s float64) time.Duration {
	return time.Duration(math.Round(max(0, min(s, 1e9)) * float64(time.Second)))
}

// Stuck returns the latest record that tells of processes that outlived SIGKILL, or nil.
func (l *Launch) Stuck() (latest *scan.Outline) {
	for o := range l.Records() {
		if len(o.Stuck) > 0 || o.Event == record.Stuck {
			latest = o
		}
	}
	return latest
}

// keyOfJ names a J on one host, or is nil. Each node of a job launches the same
// J, so only a repeat on one of them counts. Stores hold these keys.
func (l *Launch) keyOfJ() []byte {
	o := l.First()
	if o.Credential == "" {
		o = l.Last()
	}
	if o.Credential == "" {
		return nil
	}
	text := binary.AppendUvarint(make([]byte, 0, 512), uint64(len(o.Host)))
	sum := sha256.Sum256(append(append(text, o.Host...), o.Credential...))
	return sum[:16]
}

// isCopy also knows a copy that jq has spelled in its own way.
func isCopy(kept, repeat *scan.Outline) bool {
	var a, b any
	return bytes.Equal(kept.Raw, repeat.Raw) ||
		json.Unmarshal(kept.Raw, &a) == nil && json.Unmarshal(repeat.Raw, &b) == nil && reflect.DeepEqual(a, b)
}

// Replayed reports whether this is one of several runs of a J, be it the first.
func (l *Launch) Replayed() bool { return l.Runs > 1 && l.Outcome() != Refused }

// verify sets the verdict. It fails only if munged cannot give one.
func (l *Launch) verify(realm envelope.Decoder) error {
	first, fault := scan.Parse(l.First().Raw)
	for o := range l.Records() {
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
