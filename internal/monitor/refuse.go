package monitor

import (
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"imp/internal/envelope"
	"imp/internal/monitor/once"
	"imp/internal/monitor/policy"
	"imp/internal/monitor/record"
	"imp/internal/munge"
	"imp/internal/node/spawn"
	"imp/internal/privsep"
	"imp/internal/safetext"
)

// refuse ends a command that launched nothing.
func (m *monitor) refuse(cause error) {
	signal, isCancel := errors.AsType[cancelled](cause)
	if isCancel || cause == errFrontGone {
		m.hurry()
	}
	m.job.Abandon()
	m.cleanUp(cancelGrace)
	m.job.Dismiss() // if PAM opened only now
	if m.refund != nil {
		m.refund()
	}
	if isCancel {
		m.record.EndSignal = int(signal.Number)
	} else {
		m.record.Fault, cause = m.blame(cause)
	}
	m.record.SetReason(cause.Error())
	m.entry(record.Refuse).publish() // if this fails too, the cause matters more

	done := privsep.Message{Kind: privsep.Done, Status: privsep.Exit(1), Text: m.record.Command + ": " + cause.Error()}
	done.JobsFault = m.record.Fault == record.JobFault && m.config.Exec.RaiseExceptions
	if isCancel {
		done.Status = privsep.Signal(signal).Status()
	} else if e, ok := errors.AsType[*spawn.ExecError](cause); ok {
		done.Status = privsep.Exit(e.ExitCode())
	} else if e, ok := errors.AsType[frontFailure](cause); ok {
		done.Text = e.text
	}
	m.send(done)
	m.Flush()
}

// blame gives every refusal its kind. It is the job's fault if a healthy node would
// refuse the job too. Whatever is not listed here is the node's.
func (m *monitor) blame(cause error) (record.Fault, error) {
	_, defective := errors.AsType[envelope.Defect](cause)
	fromFront, _ := errors.AsType[frontFailure](cause)
	unexecuted, _ := errors.AsType[*spawn.ExecError](cause)
	switch {
	case defective, fromFront.defective, errors.Is(cause, munge.ErrRestricted):
		return record.JobFault, cause
	case errors.Is(cause, policy.ErrRevoked), errors.Is(cause, policy.ErrRootGuest):
		return record.JobFault, cause
	case errors.Is(cause, policy.ErrClaim), errors.Is(cause, once.ErrUsed):
		return record.JobFault, cause
	case unexecuted != nil && unexecuted.Errno == unix.EAGAIN && m.isJob():
		return record.JobFault, fmt.Errorf("%w; the guest has more processes than ulimit -u allows", cause)

	// This node's clock may be wrong.
	case errors.Is(cause, envelope.ErrTooOld):
		return m.ask(privsep.DidItWait, m.tooOldAfter(m.record.Signed), record.JobFault, cause)
	case errors.Is(cause, envelope.ErrExpired), errors.Is(cause, once.ErrExpired):
		return m.ask(privsep.HasItExpired, *m.record.Claims.Expires, record.JobFault, cause)

	// Flux lets a jobspec choose its shell.
	case errors.Is(cause, policy.ErrShell):
		return m.ask(privsep.DidItChoose, time.Now(), record.NodeFault, cause)
	}
	return record.NodeFault, cause
}

// ask lets the front settle a doubt. Its word can do no harm: the job is refused
// either way, and the owner can drain any node and fail any job.
func (m *monitor) ask(question string, about time.Time, unasked record.Fault, cause error) (record.Fault, error) {
	const patience = 7 * time.Second // the front gives Flux five
	if !m.config.Exec.RaiseExceptions {
		return unasked, cause
	}
	m.send(privsep.Message{Kind: privsep.Question, Text: question, Time: about.Unix()})
	for deadline := time.Now().Add(patience); time.Now().Before(deadline); {
		event := m.Wait(unwatched, deadline)
		switch answer := event.Message; {
		case event.Err != nil:
			return record.NodeFault, cause
		case answer == nil: // a signal, which has nothing left to cancel
		case answer.Kind != privsep.Answer:
			answer.Release()
		case answer.JobsFault:
			return record.JobFault, cause
		case answer.Text != "":
			return record.NodeFault, fmt.Errorf("%w; %s", cause, safetext.Cut(answer.Text, 512))
		default:
			return record.NodeFault, cause
		}
	}
	return record.NodeFault, cause
}
