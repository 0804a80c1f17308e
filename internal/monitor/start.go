package monitor

import (
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"imp/internal/node/account"
	"imp/internal/node/cgroup"
	"imp/internal/node/job"
	"imp/internal/node/spawn"
	"imp/internal/privsep"
	"imp/internal/safetext"
)

// decisionLife is how long the config that was read may be acted on. PAM or NSS
// can be slow, but the owner can also stop us for as long as they like.
const decisionLife = 10 * time.Minute

var errStale = errors.New("the launch was held up for more than 10 minutes")

// holdsUntil notes a time after which the launch must not happen, and why.
func (m *monitor) holdsUntil(last time.Time, lapse error) {
	if m.lapse == nil || last.Before(m.notAfter) {
		m.notAfter, m.lapse = last, lapse
	}
}

// prepare says how to start a program as user, with the caller's limits and umask.
func (m *monitor) prepare(user account.User) (spec job.Spec, err error) {
	spec.Front, spec.Limits, spec.Umask = m.Peer, m.Caller.Limits, m.Caller.Umask
	if m.privileged {
		spec.IDs = &spawn.IDs{UID: user.UID, GID: user.GID}
		if spec.IDs.Groups, err = user.Groups(); err != nil {
			return spec, err
		}
	}
	if group, err := cgroup.Current(); err != nil {
		m.debug(err.Error())
	} else if group.IsJob() {
		spec.Cgroup = &group
		m.debug("job cgroup " + group.Dir())
	}
	return spec, unix.Chdir("/")
}

// start is the point of no return, after a last look for a cancel and at the clock.
func (m *monitor) start(spec job.Spec) (*job.Job, error) {
	if err := m.pause(0); err != nil {
		return nil, err
	}
	spec.NotAfter = m.notAfter
	j, err := job.Start(spec)
	if err == spawn.ErrLate {
		err = m.lapse
	}
	return j, err
}

// cancelled is a signal that came before the launch, and called it off.
type cancelled privsep.Signal

func (c cancelled) Error() string {
	return "cancelled by " + unix.SignalName(c.Number) + " before the launch"
}

// A frontFailure is the front's own word on why there is no request.
type frontFailure string

func (f frontFailure) Error() string { return string(f) }

var errDeadline = errors.New("no answer in time")

// nothing is the kind to await when no message is due.
const nothing privsep.Kind = ""

// await returns the next message before the launch, which must be of the kind
// wanted. Signals that do not cancel are kept for the job.
func (m *monitor) await(wanted privsep.Kind, deadline time.Time) (*privsep.Message, error) {
	const maxPending = 1024
	for {
		event := m.Wait(-1, deadline)
		signal, message := signalIn(event), event.Message
		switch {
		case signal.Cancels():
			return nil, cancelled(signal)
		case signal.ForJob() && len(m.pending) < maxPending:
			m.pending = append(m.pending, signal)
		case signal.Number != 0:
		case event.Err != nil:
			return nil, frontFault(event)
		case message == nil:
			return nil, errDeadline
		case message.Kind == privsep.Failed && wanted != nothing:
			return nil, frontFailure(safetext.Cut(message.Text, 1024))
		case message.Kind != wanted || wanted == nothing:
			return nil, frontFault(event)
		default:
			return message, nil
		}
	}
}

// pause waits for d, unless the launch is called off meanwhile.
func (m *monitor) pause(d time.Duration) error {
	if _, err := m.await(nothing, time.Now().Add(d)); err != errDeadline {
		return err
	}
	return nil
}

// signalIn returns the signal that we or the front were sent. The front can
// relay only what the owner could send us directly.
func signalIn(e privsep.Event) privsep.Signal {
	if e.Message != nil && e.Message.Kind == privsep.Relay && e.Message.Signal.ForJob() {
		e.Message.Release()
		return e.Message.Signal
	}
	return e.Signal
}

// frontFault describes an event that an honest, living front would not cause.
func frontFault(e privsep.Event) error {
	switch {
	case errors.Is(e.Err, privsep.ErrClosed):
		return errors.New("the front process has gone")
	case e.Err != nil:
		return fmt.Errorf("malformed message from the front: %w", e.Err)
	}
	e.Message.Release()
	return fmt.Errorf("unexpected message %.20q from the front", e.Message.Kind)
}
