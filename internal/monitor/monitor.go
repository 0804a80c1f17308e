// Package monitor is the half that runs as root. Read exec.go and run.go first:
// each is one sequence, from the request to the launch.
//
// It believes the kernel, libmunge, NSS and root's files. What comes from the
// front or the caller is a request, to be checked. Any step that fails ends in
// refuse, with nothing launched.
package monitor

import (
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"time"

	"golang.org/x/sys/unix"

	"imp/internal/config"
	"imp/internal/monitor/record"
	"imp/internal/node/account"
	"imp/internal/node/job"
	"imp/internal/node/spawn"
	"imp/internal/node/trust"
	"imp/internal/privsep"
	"imp/internal/safetext"
)

type monitor struct {
	*privsep.Process
	privileged bool
	config     *config.Config
	configured time.Time // when it was read
	owner      account.User
	record     record.Record
	file       *record.File     // nil until the owner is known to be allowed, so that others cannot fill it
	notAfter   time.Time        // the decision holds until then,
	lapse      error            // and this says why
	pending    []privsep.Signal // for the job, once it has started
	undo       []func()         // if the launch does not happen
	cleanup    []func() error   // after the job's last process
}

// serve runs one command that ends in a launch or a refusal.
func serve(p *privsep.Process, command string, launch func(*monitor) (*job.Job, error)) {
	m := newMonitor(p)
	var id [16]byte
	var j *job.Job
	_, err := unix.Getrandom(id[:], 0) // crypto/rand would start the runtime's poller
	m.record = record.Record{V: record.Version, ID: hex.EncodeToString(id[:]), Host: hostname(), Owner: uint32(unix.Getuid()), Command: command}
	if err == nil {
		j, err = launch(m)
	}
	if err != nil {
		m.refuse(err)
	} else {
		m.supervise(j)
	}
	m.Flush()
}

func newMonitor(p *privsep.Process) *monitor {
	return &monitor{Process: p, privileged: unix.Geteuid() == 0}
}

// configure is the first step of every command.
func (m *monitor) configure() (err error) {
	first := m.config == nil
	m.configured, m.file = time.Now(), nil
	if m.config, err = config.Locate(m.Caller.LookupEnv).Load(); err != nil {
		if !m.privileged && errors.Is(err, fs.ErrPermission) {
			err = fmt.Errorf("%w; hint: IMP not installed setuid", err)
		}
		return err
	}
	if first {
		for _, warning := range m.config.Warnings {
			m.warn(warning)
		}
	}
	if m.config.LogLevel == "debug" {
		m.send(privsep.Message{Kind: privsep.Debug})
	}
	switch {
	case m.Sudo && !m.config.AllowSudo:
		return errors.New("sudo support not enabled; hint: run it as the instance owner, without sudo")
	case unix.Getuid() == 0:
		return errors.New("refusing to run as root; hint: run it as the instance owner")
	}
	return nil
}

// identifyOwner takes the caller from the kernel.
func (m *monitor) identifyOwner() (err error) {
	if m.owner, err = account.ByID(m.record.Owner); err != nil {
		return fmt.Errorf("cannot look up the caller, uid %d: %w", m.record.Owner, err)
	}
	return nil
}

// trusted is whose files, beside root's, this process can rely on: its own.
func (m *monitor) trusted() trust.Owner { return trust.Owner(unix.Geteuid()) }

// admitToAuditFile is for an owner who has passed allowed-users.
func (m *monitor) admitToAuditFile() {
	if a := m.config.Audit; a.Path != "" {
		m.file = &record.File{Path: a.Path, Sync: a.Sync, Owner: m.trusted()}
	}
}

// audit records an event. An unprivileged launch gains nothing, and so may go
// without a file that it has no right to write.
func (m *monitor) audit(event record.Event) (err error) {
	m.record.Event, m.record.Time = event, time.Now().UTC()
	if m.file != nil {
		if err = m.file.Append(&m.record); !m.privileged && errors.Is(err, fs.ErrPermission) {
			err = nil
		}
	}
	if err == nil || event != record.Start {
		record.Announce(&m.record)
	}
	return err
}

// refuse ends a command that launched nothing.
func (m *monitor) refuse(cause error) {
	m.Caller.Limits.Ease()
	m.cleanUp()
	for _, undo := range m.undo {
		undo()
	}
	m.record.SetReason(cause.Error())
	m.audit(record.Refuse) // if this fails too, the cause matters more

	done := privsep.Message{Kind: privsep.Done, Status: privsep.Exit(1), Text: m.record.Command + ": " + cause.Error()}
	if e, ok := errors.AsType[*spawn.ExecError](cause); ok {
		done.Status = privsep.Exit(e.ExitCode())
	} else if e, ok := errors.AsType[cancelled](cause); ok {
		done.Status = privsep.Signal(e).Status()
	} else if e, ok := errors.AsType[frontFailure](cause); ok {
		done.Text = string(e)
	}
	m.send(done)
}

func (m *monitor) cleanUp() {
	for i := len(m.cleanup) - 1; i >= 0; i-- {
		if err := m.cleanup[i](); err != nil {
			m.warn(err.Error())
		}
	}
	m.cleanup = nil
}

// send cannot fail: its text is made fit for RFC 38, and a front that has gone shows in Wait.
func (m *monitor) send(message privsep.Message) {
	message.Text = safetext.Line(message.Text)
	m.Send(message)
}

func (m *monitor) warn(text string) {
	m.send(privsep.Message{Kind: privsep.Log, Text: "warning: " + text})
}

func (m *monitor) inform(text string) {
	if m.config.LogLevel != "warning" {
		m.send(privsep.Message{Kind: privsep.Log, Text: text})
	}
}

func (m *monitor) debug(text string) {
	if m.config.LogLevel == "debug" {
		m.inform("debug: " + text)
	}
}

func hostname() string {
	var names unix.Utsname
	unix.Uname(&names)
	return unix.ByteSliceToString(names.Nodename[:])
}
