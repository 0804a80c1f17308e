package doctor

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"imp/internal/cli"
	"imp/internal/config"
	"imp/internal/doctor/checklist"
	"imp/internal/doctor/fluxsite"
	"imp/internal/front/program"
	"imp/internal/glome"
	"imp/internal/monitor/policy"
	"imp/internal/node/account"
)

// checkSettings checks what the config says and names.
func (e *exam) checkSettings() {
	e.ifKnown("exec", "exec", e.checkExec)
	e.ifKnown("exec.revoked", "revoked", e.checkRevocations)
	for _, name := range slices.Sorted(maps.Keys(e.config.Run)) {
		e.ifKnown("run."+name, "run."+name, func() { e.checkRun(name, e.config.Run[name]) })
		if approval := e.config.Run[name].Approval; approval != nil && !e.knows("run."+name) && approval.PublicKey != "" {
			checkApproval(e.Check("run."+name), e.origin("run."+name+".approval"), name, *approval)
		}
	}
	e.checkRisks()
	e.ifKnown("sign", "munge", e.checkMunge)
	e.ifKnown("exec", "pam", e.checkPAM)
	e.ifKnown("exec.private", "private", e.checkPrivate)
	e.ifKnown("audit", "audit", e.checkAudit)
}

func (e *exam) ifKnown(unit, name string, check func()) {
	if e.knows(unit) {
		check()
	} else {
		e.Check(name).Add(skipped, "[%s] may be in a file that was not read", unit)
	}
}

func (e *exam) checkExec() {
	c, site, file := e.Check("exec"), e.config.Exec, e.origin("exec")
	if len(e.config.Origins["exec"]) == 0 {
		status := fault
		if len(e.config.Run) > 0 {
			status = warning // the node may be meant for those commands alone
		}
		c.Add(status, "no file has [exec], so nobody may launch jobs").Hint("%s", e.addExec())
		return
	}
	e.checkUsers(c, file, "exec.allowed-users", site.AllowedUsers)
	if len(site.AllowedShells) == 0 {
		c.Add(fault, "exec.allowed-shells is empty, so no job can launch").
			Hint("in %s, set allowed-shells = %s", file, tomlList(e.likelyShells()))
	}
	for _, shell := range site.AllowedShells {
		checkShell(c, file, shell)
	}
	checkPatterns(c, e.keyOrigin("exec.allowed-environment"), "exec.allowed-environment", site.AllowedEnvironment)
	c.Conclude("%s may launch %s", strings.Join(site.AllowedUsers, ", "), strings.Join(site.AllowedShells, ", "))
}

func (e *exam) addExec() string {
	return fmt.Sprintf("add to %s the lines [exec], allowed-users = %s and allowed-shells = %s",
		e.origin("exec"), tomlList(e.likelyUsers()), tomlList(e.likelyShells()))
}

// likelyShell is Flux's job shell if that is installed, and otherwise ours.
func (e *exam) likelyShell() string { return cmp.Or(e.flux.Shell, e.Shell) }

// likelyShells and likelyUsers are what a hint offers for [exec]: what the site had, if it had any.
func (e *exam) likelyShells() []string { return e.droppedOr("exec.allowed-shells", e.likelyShell()) }

func (e *exam) likelyUsers() []string {
	return e.droppedOr("exec.allowed-users", cmp.Or(e.flux.Owner, "flux"))
}

func (e *exam) droppedOr(key string, otherwise ...string) []string {
	if had := e.dropped[key]; len(had) > 0 {
		return had
	}
	return otherwise
}

func (e *exam) checkUsers(c checklist.Check, file, key string, names []string) {
	if len(names) == 0 {
		c.Add(fault, "%s is empty, so nobody is allowed", key).
			Hint("in %s, set allowed-users = %s", file, tomlList(e.droppedOr(key, e.likelyUsers()...)))
	}
	for _, name := range names {
		if u, ok := checkName(c, file, key, name); ok && u.UID == 0 {
			c.Add(warning, "%s: the IMP refuses to run for root", key).Hint("remove %q from it in %s", name, file)
		}
	}
}

// checkName requires the name that NSS gives for a uid: the monitor compares no other.
func checkName(c checklist.Check, file, key, name string) (account.User, bool) {
	uid, err := cli.ParseUID(name)
	var u account.User
	if err == nil {
		u, err = account.ByID(uid)
	}
	switch {
	case errors.Is(err, account.ErrUnknown):
		c.Add(fault, "%s: there is no user %q", key, name).Hint("create the user, or correct the name in %s", file)
	case err != nil:
		c.Add(fault, "%s: cannot look up %q: %v", key, name, err).Hint("getent passwd %s", quoted(name))
	case u.Name != name:
		c.Add(fault, "%s: %q matches nobody, because uid %d goes by %q", key, name, uid, u.Name).
			Hint("write %q in %s", u.Name, file)
	default:
		return u, true
	}
	return u, false
}

func checkShell(c checklist.Check, file, shell string) {
	missing := "install it, or correct the path in " + file
	path, err := program.Find(shell, policy.Path)
	if err != nil {
		c.Add(fault, "exec.allowed-shells: %q is not in %s", shell, policy.Path).Hint("%s", missing)
		return
	}
	path = fromRoot(path)
	if !passesTrust(c, "exec.allowed-shells: ", rootsFile(path), missing) {
		return
	}
	if !isExecutable(path) {
		c.Add(fault, "exec.allowed-shells: %s is not executable", path).Hint("chmod a+x %s", quoted(path))
	} else if closed := obstacle(anyGuest, path, unix.X_OK); closed != "" {
		c.Add(warning, "exec.allowed-shells: not every guest can execute %s", path).
			Hint("chmod a+x %s", quoted(closed))
	}
}

// fromRoot resolves a relative path as the monitor does, whose directory is "/".
func fromRoot(path string) string { return "/" + strings.TrimPrefix(path, "/") }

// danglingPattern has a "[" that is never closed, or a backslash with nothing after it.
var danglingPattern = regexp.MustCompile(`^([^\\]|\\.)*(\[[^]]*|\\)$`)

func checkPatterns(c checklist.Check, file, key string, patterns []string) {
	for _, pattern := range patterns {
		if danglingPattern.MatchString(pattern) {
			c.Add(fault, "%s: the pattern %q is malformed, and matches nothing", key, pattern).
				Hint("correct it in %s", file)
		}
	}
}

func (e *exam) checkRun(name string, command config.Run) {
	unit := "run." + name
	c, file := e.Check(unit), e.origin(unit)
	e.checkUsers(c, file, unit+".allowed-users", command.AllowedUsers)
	switch path := command.Path; {
	case !filepath.IsAbs(path):
		c.Add(fault, "%s.path is missing or not absolute", unit).
			Hint(`in %s, set path = "%s/system/%s"`, file, config.Root, name)
	case !passesTrust(c, unit+".path: ", rootsFile(path), "install it, or correct the path in "+file):
	case !isExecutable(path):
		c.Add(fault, "%s.path: %s is not executable", unit, path).Hint("chmod u+x %s", quoted(path))
	default:
		checkExecutable(c, unit+".path", path)
	}
	checkPatterns(c, file, unit+".allowed-environment", command.AllowedEnvironment)
	condition := ""
	if command.Approval != nil {
		checkApproval(c, e.origin(unit+".approval"), name, *command.Approval)
		e.checkWayRoundApproval(c, unit)
		condition = ", with approval"
	}
	c.Conclude("%s may run %s as root%s", strings.Join(command.AllowedUsers, ", "), command.Path, condition)
}

// checkApproval makes a challenge as the monitor would, and throws it away.
func checkApproval(c checklist.Check, file, name string, a config.Approval) {
	key, err := glome.ParsePublicKey(a.PublicKey)
	if err == nil {
		host, _ := os.Hostname()
		message := glome.Message{HostIDType: a.HostIDType, HostID: cmp.Or(a.HostID, host), Action: "run=" + name}
		_, err = glome.NewChallenge(key, message, glome.Options{KeyIndex: a.KeyIndex})
	}
	if err != nil {
		c.Passes(fmt.Errorf("run.%s.approval: %w", name, err), "correct it in "+file)
	}
	if slices.Contains(fluxsite.Steps, name) {
		c.Add(warning, "Flux runs %s with nobody there to give a code", name).
			Hint("remove [run.%s.approval] from %s", name, file)
	}
}
