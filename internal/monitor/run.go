package monitor

import (
	"errors"
	"fmt"
	"strings"

	"golang.org/x/sys/unix"

	"imp/internal/config"
	"imp/internal/monitor/policy"
	"imp/internal/node/account"
	"imp/internal/node/spawn"
	"imp/internal/node/trust"
	"imp/internal/privsep"
	"imp/internal/safetext"
)

// Run is the privileged half of `imp run NAME`.
func Run(p *privsep.Process) { serve(p, "run", (*monitor).run) }

func (m *monitor) run() error {
	name := m.Caller.Args[1]
	m.record.Name = safetext.Cut(name, 256)
	job, _ := m.Caller.LookupEnv("FLUX_JOB_ID")
	jobUser, _ := m.Caller.LookupEnv("FLUX_JOB_USERID")
	m.record.SetJob(job, jobUser)

	// May this caller run it?
	if err := m.configure(); err != nil {
		return err
	}
	command, ok := m.config.Run[name]
	if !ok {
		return errors.New(m.record.Name + ": no configuration found")
	}
	if err := m.identifyOwner(); err != nil {
		return err
	}
	if err := m.runCommand(name, command); err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	return m.start()
}

func (m *monitor) runCommand(name string, command config.Run) error {
	if err := policy.MayCall(command.AllowedUsers, m.owner); err != nil {
		return fmt.Errorf("permission denied: %w", err)
	}
	m.admitToAuditFile()

	// Is it root's own program, and can it do its work?
	m.record.SetProgram(command.Path, nil)
	if !strings.HasPrefix(command.Path, "/") {
		return errors.New("path is missing or invalid; hint: it must be absolute")
	}
	trusted := m.trusted()
	target, err := cancellable(m, func() (identity, error) { return rootFor(command.Path, trusted) })
	if err != nil {
		return err
	}
	m.record.User = &target.UID
	if err := spawn.CheckLimits(); err != nil && m.privileged {
		return err
	}
	passed, fixed := policy.RunEnvironment(command, m.Caller.Env, m.owner, target.User)
	order := spawn.Order{Args: []string{command.Path}, Env: append(passed, fixed...), IDs: target.ids, RootCommand: true}

	// Does a second person agree? Then the file must say so.
	if command.Approval == nil {
		m.journalOnly = command.JournalOnly
		m.holdsUntil(m.configured.Add(decisionLife), errStale)
	} else if err := m.seekApproval(*command.Approval, policy.Action(name, m.owner, passed)); err != nil {
		return err
	}
	if err := m.recordStart(command.Approval == nil); err != nil {
		return err
	}
	m.job.SignalGroup = true
	m.job.Normalise()
	m.debug(m.job.Survey())
	return m.job.Order(order)
}

// rootFor checks that only root can change the program at path, and returns whom it runs as.
func rootFor(path string, trusted trust.Owner) (identity, error) {
	fd, err := trusted.OpenFile(path, unix.O_PATH)
	if err != nil {
		return identity{}, err
	}
	unix.Close(fd) // nobody else can change what the path leads to
	target, err := account.ByID(uint32(unix.Geteuid()))
	if err != nil {
		return identity{}, fmt.Errorf("failed to find target user: %w", err)
	}
	return identityOf(target)
}
