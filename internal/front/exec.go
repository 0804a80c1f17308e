package front

import (
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"imp/internal/envelope"
	"imp/internal/front/input"
	"imp/internal/privsep"
	"imp/internal/safetext"
)

// Exec is the front of `imp exec`. It does not return.
func Exec(p *privsep.Process) {
	f := newFront(p, "")
	if unix.Getuid() == 0 {
		f.follow() // the monitor refuses; run no helper as root meanwhile
	}
	if err := f.request(); err != nil {
		// The monitor records the refusal, or has an earlier reason of its own.
		text := "exec: " + err.Error()
		if _, ok := err.(popenError); ok {
			text = err.Error()
		}
		failed := privsep.Message{Kind: privsep.Failed, Text: safetext.Line(text)}
		if _, defective := errors.AsType[envelope.Defect](err); defective {
			failed.Culprit = privsep.TheJob
		}
		f.tell(failed)
	}
	f.follow()
}

func (f *front) request() error {
	data, err := f.obtainInput()
	if err != nil {
		return err
	}
	in, err := input.Parse(data)
	if err != nil {
		return err
	}
	f.j, err = envelope.Parse(in.J)
	if err != nil {
		return fmt.Errorf("signature validation failed: %w", err)
	}
	devices, warnings, err := in.Devices()
	if err != nil {
		return fmt.Errorf("failed to parse device containment policy: %w", err)
	}
	for _, warning := range warnings {
		f.log("warning: " + warning.Error())
	}
	if devices != nil {
		f.debug(fmt.Sprintf("device: %s, allow %v", devices.Name, devices.Rules))
	}
	if err := f.Send(input.Request(in.J, devices)); err != nil {
		return fmt.Errorf("signature validation failed: %w", err)
	}
	return nil
}

// readInput reads fd to its end.
func (f *front) readInput(fd int, deadline time.Time) ([]byte, error) {
	buf := make([]byte, privsep.HeapLimit+1) // above 32 KiB the runtime takes fresh pages, and need not touch them
	for size := 0; size <= input.MaxSize; {
		if size == len(buf) {
			var err error
			f.mapping, err = privsep.Map(input.MaxSize + 1)
			if err != nil {
				return nil, err
			}
			copy(f.mapping, buf)
			buf = f.mapping
		}
		n, err := f.read(fd, buf[size:], deadline)
		if err == errLate {
			return nil, err
		} else if err != nil {
			return nil, fmt.Errorf("invalid json input: cannot read it: %w", err)
		}
		if n == 0 {
			return buf[:size], nil
		}
		size += n
	}
	return nil, input.ErrTooLarge
}

var errLate = errors.New("no answer in time")

// read is unix.Read that attends to signals and the monitor while it waits.
func (f *front) read(fd int, buf []byte, deadline time.Time) (int, error) {
	for !hasPassed(deadline) {
		if f.step(fd, deadline) {
			if n, err := unix.Read(fd, buf); err != unix.EAGAIN && err != unix.EINTR {
				return n, err
			}
		}
	}
	return 0, errLate
}
