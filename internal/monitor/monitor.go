// Package monitor and the packages below it run as root. Read exec.go and run.go first:
// each is one sequence, from the request to the launch.
//
// It believes the kernel, libmunge, NSS and root's files. What comes from the
// front or the caller is a request, to be checked. Any step that fails ends in
// refuse, with nothing launched. The record is written to, and never read for a decision.
//
// One goroutine owns the monitor, and the process ends only when that one returns. It waits in
// one place before the launch (await.go), and in one after it (supervise.go).
package monitor

import (
	"errors"
	"fmt"
	"io/fs"
	"time"

	"golang.org/x/sys/unix"

	"imp/internal/config"
	"imp/internal/hint"
	"imp/internal/monitor/policy"
	"imp/internal/monitor/record"
	"imp/internal/node"
	"imp/internal/node/account"
	"imp/internal/node/job"
	"imp/internal/node/private"
	"imp/internal/node/spawn"
	"imp/internal/node/trust"
	"imp/internal/privsep"
	"imp/internal/safetext"
)

type monitor struct {
	*privsep.Process
	inbox
	id         string // of this launch
	command    string // "exec" or "run"
	isJob      bool   // a guest's; a root command's daemons are the site's own
	privileged bool

	config     *config.Config // the default, under which nothing may run, until it has been read
	configured time.Time      // when it was read
	owner      account.User

	record      record.Record
	file        *record.File // nil until the owner is known to be allowed, so that others cannot fill it
	journalOnly bool         // only a refusal goes in the file

	notAfter time.Time // the decision holds until then,
	lapse    error     // and this says why
	job      *job.Job
	started  string // what runs, for the front

	// What has to be undone. Each is nil if there is nothing.
	refund      func()                        // a request that claims once, if the launch does not happen
	privatePlan func() (*private.Plan, error) // waits until the folders have been made
	unconfine   func() error
}

// serve runs one command, which ends in a launch or a refusal.
func serve(p *privsep.Process, command string, launch func(*monitor) error) {
	m := newMonitor(p)
	id, err := node.RandomHex(16)
	m.id, m.command, m.isJob = id, command, command == "exec"
	m.record = record.Record{V: record.Version, ID: id, Host: node.Name(), Owner: p.Caller.UID, Command: command}
	if err == nil {
		err = launch(m)
	}
	m.supervise(err)
}

func newMonitor(p *privsep.Process) *monitor {
	j := &job.Job{Starter: spawn.Forked(), Front: p.Peer}
	return &monitor{Process: p, privileged: unix.Geteuid() == 0, config: config.Default(), job: j}
}

// configure is the first step of every command.
func (m *monitor) configure() error {
	first := m.configured.IsZero()
	m.configured, m.file = time.Now(), nil
	source, caller := config.Locate(m.Caller.LookupEnv), m.Caller
	loaded, err := awaitStep(m, func() (*config.Config, error) {
		return source.LoadFor(func(c *config.Config) bool { return mayReadConfig(caller, c) })
	})
	if loaded != nil { // even if another file is broken
		m.config.Exec.RaiseExceptions = loaded.Exec.RaiseExceptions
	}
	if err != nil {
		if !m.privileged && errors.Is(err, fs.ErrPermission) {
			err = hint.Add(err, "IMP not installed setuid")
		}
		return err
	}
	m.config = loaded
	if first {
		for _, warning := range m.config.Warnings {
			m.warnOf(warning)
		}
	}
	if m.config.LogLevel == "debug" {
		m.send(privsep.Message{Kind: privsep.Debug})
	}
	switch {
	case m.Sudo && !m.config.AllowSudo:
		return hint.New("sudo support not enabled", "run it as the instance owner, without sudo")
	case m.Caller.UID == 0:
		return hint.New("refusing to run as root", "run it as the instance owner")
	}
	return nil
}

// mayReadConfig reports whether messages may quote files that are closed to users. What
// Flux is told of a launch, it shows to the job's user, and of a drain to everyone.
func mayReadConfig(caller privsep.Caller, c *config.Config) bool {
	_, underFlux := caller.FluxJob()
	user, err := account.ByID(caller.UID)
	isOwner := err == nil && policy.MayCall(c.Exec.AllowedUsers, user) == nil
	return int(caller.UID) == unix.Geteuid() || isOwner && !underFlux
}

// identifyOwner takes the caller from the kernel.
func (m *monitor) identifyOwner() (err error) {
	uid := m.Caller.UID
	m.owner, err = awaitStep(m, func() (account.User, error) {
		owner, err := account.ByID(uid)
		if err != nil {
			err = fmt.Errorf("cannot look up the caller, uid %d: %w", uid, err)
		}
		return owner, err
	})
	return err
}

// trusted is whose files, beside root's, this process can rely on: its own.
func (m *monitor) trusted() trust.Owner { return trust.Owner(unix.Geteuid()) }

// send cannot fail: its text is made fit for RFC 38, and a front that has gone shows in Wait.
func (m *monitor) send(message privsep.Message) {
	message.Text = safetext.Line(message.Text)
	m.Send(message.Object())
}

func (m *monitor) warn(text string) {
	m.send(privsep.Message{Kind: privsep.Log, Text: "warning: " + text})
}

func (m *monitor) warnOf(err error) {
	if err != nil {
		m.warn(err.Error())
	}
}

func (m *monitor) inform(text string) {
	if text != "" && m.config.LogLevel != "warning" {
		m.send(privsep.Message{Kind: privsep.Log, Text: text})
	}
}

func (m *monitor) debug(text string) {
	if m.config.LogLevel == "debug" {
		m.inform("debug: " + text)
	}
}
