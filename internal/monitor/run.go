package monitor

import (
	"errors"
	"fmt"
	"strings"

	"golang.org/x/sys/unix"

	"imp/internal/monitor/policy"
	"imp/internal/monitor/record"
	"imp/internal/node/account"
	"imp/internal/node/job"
	"imp/internal/node/limits"
	"imp/internal/node/spawn"
	"imp/internal/privsep"
	"imp/internal/safetext"
)

// Run is the privileged half of `imp run NAME`.
func Run(p *privsep.Process) { serve(p, "run", (*monitor).run) }

func (m *monitor) run() (*job.Job, error) {
	name := m.Caller.Args[1]
	m.record.Name = safetext.Cut(name, 256)

	// May this caller run it?
	if err := m.configure(); err != nil {
		return nil, err
	}
	command, ok := m.config.Run[name]
	if !ok {
		return nil, errors.New(m.record.Name + ": no configuration found")
	}
	if err := m.identifyOwner(); err != nil {
		return nil, err
	}
	if err := policy.MayRun(command, m.owner); err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	m.admitToAuditFile()

	// Is it root's own program?
	m.record.SetProgram(command.Path, nil)
	if !strings.HasPrefix(command.Path, "/") {
		return nil, errors.New(name + ": path is missing or invalid; hint: it must be absolute")
	}
	fd, err := m.trusted().OpenFile(command.Path, unix.O_PATH)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	unix.Close(fd) // nobody else can change what the path leads to

	target, err := account.ByID(uint32(unix.Geteuid()))
	if err != nil {
		return nil, fmt.Errorf("failed to find target user: %w", err)
	}
	m.record.User = &target.UID
	spec, err := m.prepare(target)
	if err != nil {
		return nil, err
	}
	passed, fixed := policy.RunEnvironment(command, m.Caller.Env, m.owner, target)
	spec.Program = spawn.NewProgram(command.Path, []string{command.Path}, append(passed, fixed...))
	defer spec.Free()

	// Does a second person agree?
	if command.Approval == nil {
		m.holdsUntil(m.configured.Add(decisionLife), errStale)
	} else if err := m.seekApproval(*command.Approval, policy.Action(name, m.owner, passed)); err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}

	// Keep from root's work a limit of the caller's that would make it fail
	// halfway, a umask that would open up its files, and descriptors.
	if err := m.audit(record.Start); err != nil {
		return nil, err
	}
	if err := m.Caller.Limits.Ease(); err != nil && m.privileged {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	if err := spawn.PassOnlyStdio(); err != nil {
		return nil, err
	}
	spec.Limits, spec.Umask, spec.SignalGroup = limits.Current(), 0o022, true
	spec.Limits[unix.RLIMIT_CORE].Cur = 0
	return m.start(spec)
}
