package monitor

import (
	"errors"
	"fmt"
	"strings"

	"golang.org/x/sys/unix"

	"imp/internal/config"
	"imp/internal/hint"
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
	shownName := safetext.Cut(name, 256)
	job, _ := m.Caller.LookupEnv("FLUX_JOB_ID")
	jobUser, _ := m.Caller.LookupEnv("FLUX_JOB_USERID")
	m.record.Name = shownName
	m.record.SetJob(job, jobUser)

	// May this caller run it?
	if err := m.configure(); err != nil {
		return nodeFault{err}
	}
	command, ok := m.config.Run[name]
	if !ok {
		return errors.New(shownName + ": no configuration found")
	}
	if err := m.identifyOwner(); err != nil {
		return nodeFault{err}
	}
	uid, err := m.prepareCommand(name, command)
	if err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	return m.start(command.Path, uid)
}

// prepareCommand returns whom the command will run as.
func (m *monitor) prepareCommand(name string, command config.Run) (uid uint32, err error) {
	if err := policy.MayCall(command.AllowedUsers, m.owner); err != nil {
		return 0, fmt.Errorf("permission denied: %w", err)
	}
	m.admitToAuditFile()

	// Is it root's own program, and can it do its work?
	m.record.SetProgram(command.Path, nil)
	trusted := m.trusted()
	target, err := awaitStep(m, func() (identity, error) { return rootFor(command.Path, trusted) })
	if err != nil {
		return 0, nodeFault{err}
	}
	m.record.User = &target.UID
	if err := spawn.CheckLimits(); err != nil && m.privileged {
		return 0, err
	}
	passed, fixed := policy.RunEnvironment(command, m.Caller.Env, m.owner, target.User)
	env := append(passed, fixed...)
	order := spawn.Order{Args: []string{command.Path}, Env: env, IDs: target.ids, RootCommand: true}

	// Does a second person agree? Then the file must say so.
	if command.Approval == nil {
		m.journalOnly = command.JournalOnly
		m.holdsUntil(m.configured.Add(decisionLife), errStale)
	} else if err := m.seekApproval(*command.Approval, policy.Action(name, m.owner, passed)); err != nil {
		return 0, err
	}
	if err := m.recordStart(command.Approval == nil); err != nil {
		return 0, nodeFault{err}
	}
	m.job.SignalGroup = true
	m.job.ResetScheduling()
	m.debug(m.job.FindCgroups())
	return target.UID, m.job.Order(order)
}

// rootFor checks that only root can change the program at path, and returns whom it runs as.
func rootFor(path string, trusted trust.Owner) (identity, error) {
	if !strings.HasPrefix(path, "/") {
		return identity{}, hint.New("path is missing or invalid", "it must be absolute")
	}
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
