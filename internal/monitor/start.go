package monitor

import (
	"errors"
	"fmt"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"imp/internal/account"
	"imp/internal/cgroup"
	"imp/internal/job"
	"imp/internal/policy"
	"imp/internal/privsep"
	"imp/internal/safetext"
)

// prepare says how to start args as user.
func (m *monitor) prepare(args []string, user account.User) (spec job.Spec, err error) {
	spec = job.Spec{Args: args, Front: m.Peer}
	if spec.Path, err = job.Find(args[0], policy.Path); err != nil {
		return spec, err
	}
	if m.privileged {
		spec.Credential = &syscall.Credential{Uid: user.UID, Gid: user.GID}
		if spec.Credential.Groups, err = user.Groups(); err != nil {
			return spec, err
		}
	}
	if group, err := cgroup.Current(); err != nil {
		m.debug(err.Error())
	} else if group.IsJob() {
		spec.Cgroup = &group
		m.debug("job cgroup " + group.Dir())
	}
	return spec, nil
}

// start is the point of no return, after a last look for a cancel.
func (m *monitor) start(spec job.Spec) (*job.Job, error) {
	if err := m.pause(0); err != nil {
		return nil, err
	}
	return job.Start(spec)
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
		case message.Kind == privsep.Failed && wanted != "":
			return nil, frontFailure(safetext.Cut(message.Text, 1024))
		case message.Kind != wanted || wanted == "":
			return nil, frontFault(event)
		default:
			return message, nil
		}
	}
}

// pause waits for d, unless the launch is called off meanwhile.
func (m *monitor) pause(d time.Duration) error {
	if _, err := m.await("", time.Now().Add(d)); err != errDeadline {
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
