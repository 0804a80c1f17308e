package monitor

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"imp/internal/config"
	"imp/internal/envelope"
	"imp/internal/monitor/once"
	"imp/internal/monitor/policy"
	"imp/internal/monitor/record"
	"imp/internal/munge"
	"imp/internal/node/spawn"
	"imp/internal/privsep"
	"imp/internal/safetext"
)

// refuse settles what is recorded and said of a command that launched nothing.
// What was set up is then cleaned up as after a job.
func (s *supervisor) refuse(cause error) {
	s.job.Abandon()
	s.event, s.watched = record.Refuse, unwatched
	s.life.Refuse()
	if s.refund != nil {
		s.refund()
	}

	word := privsep.Message{Status: privsep.Exit(1)}
	if !isCancel(cause) {
		word.Culprit, cause = s.blame(cause)
	}
	if signal, ok := errors.AsType[cancelled](cause); ok {
		cause, word.Status = signal, privsep.Signal(signal).Status()
		s.record.SetEndSignal(signal.Number)
	} else {
		s.record.SetFault(word.Culprit == privsep.TheJob, word.Culprit == privsep.TheNode)
	}
	s.record.SetReason(cause.Error())

	word.Text = s.command + ": " + cause.Error()
	if e, ok := errors.AsType[*spawn.ExecError](cause); ok {
		word.Status = privsep.Exit(e.ExitCode())
	} else if e, ok := errors.AsType[frontFailure](cause); ok {
		word.Text = e.text
	}
	if !s.config.Exec.RaiseExceptions {
		word.Culprit = privsep.Unknown
	}
	s.lastWord = word
	if s.calledOff {
		s.life.Cancel(time.Now())
	}
}

// A nodeFault comes from a step that asks the same of the node for every user's job.
type nodeFault struct{ error }

func (f nodeFault) Unwrap() error { return f.error }

// blame finds the culprit of a refusal. The front fails the job for the job's fault, and drains the node for
// the node's. So whatever may strike one user alone, such as an account or a PAM module, stays unknown.
func (m *monitor) blame(cause error) (privsep.Culprit, error) {
	_, defective := errors.AsType[envelope.Defect](cause)
	_, ofNode := errors.AsType[nodeFault](cause)
	_, ofPAM := errors.AsType[spawn.BrokenPAM](cause)
	fromFront, _ := errors.AsType[frontFailure](cause)
	unexecuted, _ := errors.AsType[*spawn.ExecError](cause)
	switch {
	case defective, fromFront.defective:
		return privsep.TheJob, cause
	case isAny(cause, munge.ErrMalformed, munge.ErrRestricted, munge.ErrRetired):
		return privsep.TheJob, cause
	case isAny(cause, policy.ErrRevoked, policy.ErrRootGuest, policy.ErrClaim, once.ErrUsed):
		return privsep.TheJob, cause

	// This node's clock may be wrong.
	case isAny(cause, envelope.ErrTooOld, envelope.ErrExpired, once.ErrExpired):
		return m.ask(privsep.IsItTooLate, privsep.TheJob, cause)
	case errors.Is(cause, munge.ErrFuture):
		return m.ask(privsep.IsItTooEarly, privsep.TheNode, cause)

	case unexecuted != nil:
		return m.blameExec(unexecuted)
	case errors.Is(cause, policy.ErrShell): // Flux lets a jobspec choose its shell
		return m.ask(privsep.DidItChoose, privsep.TheNode, cause)

	// We run under the job's own limit on memory, and a writer soon finishes.
	case isAny(cause, unix.ENOMEM, spawn.ErrGone, errFrontGone, config.ErrBeingWritten):
		return privsep.Unknown, cause
	case ofNode, ofPAM:
		return privsep.TheNode, cause
	}
	return privsep.Unknown, cause
}

func (m *monitor) blameExec(e *spawn.ExecError) (privsep.Culprit, error) {
	switch {
	case !m.isJob:
		return privsep.TheNode, e.Explained()
	case e.Errno == unix.EAGAIN:
		return privsep.TheJob, fmt.Errorf("%w; the guest has more processes than ulimit -u allows", e)
	case e.Errno == unix.ENOMEM, e.Errno == unix.E2BIG:
		return privsep.Unknown, e
	case e.Errno == unix.EACCES:
		return m.ask(privsep.MayYouRunIt, privsep.Unknown, e)
	}
	return m.ask(privsep.DidItChoose, privsep.TheNode, e)
}

func isAny(err error, targets ...error) bool {
	return slices.ContainsFunc(targets, func(target error) bool { return errors.Is(err, target) })
}

// ask lets the front settle a doubt. Its word can do no harm: the job is refused
// either way, and the owner can drain any node and fail any job.
func (m *monitor) ask(question string, unasked privsep.Culprit, cause error) (privsep.Culprit, error) {
	const patience = 7 * time.Second // the front gives Flux five
	if !m.config.Exec.RaiseExceptions {
		return unasked, cause
	}
	m.due = privsep.Answer
	m.send(privsep.Message{Kind: privsep.Question, Text: question, Time: m.notAfter.Unix()})
	deadline := time.Now().Add(patience)
	answer, err := m.awaitMessage(deadline)
	var cancel error
	for isCancel(err) { // another node has failed the job, but this one may be broken too
		cancel = err
		answer, err = m.awaitMessage(deadline)
	}
	if cancel != nil && (err != nil || answer.Culprit == privsep.Unknown) {
		return privsep.Unknown, cancel // it cut the question short, which says nothing against this node
	}
	if err != nil {
		return privsep.Unknown, cause
	}
	if answer.Text != "" {
		cause = fmt.Errorf("%w; %s", cause, safetext.Cut(answer.Text, 512))
	}
	return answer.Culprit, cause
}
