package doctor

import (
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"imp/internal/config"
	"imp/internal/doctor/checklist"
	"imp/internal/envelope"
	"imp/internal/front/program"
	"imp/internal/monitor/policy"
	"imp/internal/node/account"
)

// generalPrograms do what their arguments say, and the owner chooses those.
// imp-client would sign as the guest. Names are without a version.
var generalPrograms = strings.Fields(`sh ash bash csh dash fish ksh mksh rbash tcsh zsh busybox
	awk env find flux gawk imp-client lua munge nice node nohup perl python ruby setsid sudo tclsh timeout xargs`)

// codeVariables have the loader or an interpreter run code of the caller's choosing.
var codeVariables = strings.Fields("LD_PRELOAD LD_LIBRARY_PATH LD_AUDIT BASH_ENV PYTHONPATH PERL5LIB PERL5OPT")

// checkRisks finds settings that work, and give away what the IMP is there to guard.
func (e *exam) checkRisks() {
	c, settings := e.Check("risk"), e.config
	if e.knows("sign") && slices.Contains(settings.Sign.AllowedTypes, envelope.None) {
		c.Add(fault, `sign.allowed-types has "none", which accepts a J that nobody signed`).
			Hint(`in %s, set allowed-types = ["munge"]`, e.origin("sign"))
	}
	if settings.AllowSudo {
		c.Add(fault, "allow-sudo lets whoever may sudo the IMP pose as any owner").
			Hint("in %s, set allow-sudo = false", e.origin("allow-sudo"))
	}
	if settings.Exec.AllowUnprivileged {
		c.Add(fault, "exec.allow-unprivileged-exec runs guests' jobs as the owner if the setuid bit is lost").
			Hint("in %s, set allow-unprivileged-exec = false", e.origin("exec"))
	}
	for _, shell := range settings.Exec.AllowedShells {
		if isGeneral(shell) {
			c.Add(fault, "exec.allowed-shells has %s, through which the owner can run anything as any guest", shell).
				Hint("in %s, replace it with %q", e.origin("exec"), e.likelyShell())
		}
	}
	for _, name := range slices.Sorted(maps.Keys(settings.Run)) {
		command := settings.Run[name]
		offered := strings.Fields(strings.Join(codeVariables, "= ") + "=")
		if passed, _ := policy.RunEnvironment(command, offered, account.User{}, account.User{}); len(passed) > 0 {
			c.Add(fault, "run.%s.allowed-environment passes %s, through which its callers can run anything as root",
				name, strings.TrimSuffix(passed[0], "=")).
				Hint(`in %s, list only what it needs, as in allowed-environment = ["FLUX_*"]`, e.origin("run."+name))
		}
		if command.Approval == nil && filepath.IsAbs(command.Path) && isLoginShell(command.Path) {
			c.Add(fault, "run.%s.path is %s, a root shell for its callers", name, command.Path).
				Hint("in %s, name a script, or add [run.%s.approval]", e.origin("run."+name), name)
		}
	}
	c.Conclude("no risky settings in the files that were read")
	e.noteWayRoundExec(c)
}

func isGeneral(shell string) bool {
	path, err := program.Find(shell, policy.Path)
	if err != nil {
		path = shell
	}
	path = fromRoot(path)
	resolved, _ := filepath.EvalSymlinks(path)
	return isLoginShell(path) || slices.ContainsFunc([]string{path, resolved}, func(path string) bool {
		return slices.Contains(generalPrograms, strings.TrimRight(filepath.Base(path), "0123456789."))
	})
}

// isLoginShell reports whether /etc/shells lists that file, by any of its names.
func isLoginShell(path string) bool {
	info, err := os.Stat(path)
	list, _ := os.ReadFile("/etc/shells")
	return err == nil && slices.ContainsFunc(strings.Split(string(list), "\n"), func(line string) bool {
		listed, err := os.Stat(line)
		return err == nil && os.SameFile(info, listed)
	})
}

// checkWayRoundApproval warns of a C IMP that reads a command's file. It knows nothing of approval.
func (e *exam) checkWayRoundApproval(c checklist.Check, unit string) {
	if imp, file := e.wayRound(unit); imp != "" {
		c.Add(warning, "%s is setuid, and would run this command without approval", imp).
			Hint("move [%s] from %s to a file in %s, which that IMP does not read", unit, file, ownFolder())
	}
}

// noteWayRoundExec does not warn, since a site may keep the C IMP ready for a switch back.
func (e *exam) noteWayRoundExec(c checklist.Check) {
	if imp, file := e.wayRound("exec"); imp != "" {
		c.Add(ok, "%s is setuid too, so the owner can launch jobs that escape the trail and revocations", imp).
			Hint("once Flux no longer calls it, move [exec] from %s to a file in %s", file, ownFolder())
	}
}

// wayRound finds a setuid C IMP, and the file in which it reads unit. Both are empty if there is none.
func (e *exam) wayRound(unit string) (imp, file string) {
	files := e.config.Origins[unit]
	i := slices.IndexFunc(files, func(file string) bool { return strings.HasPrefix(file, config.Root+"/imp/conf.d/") })
	candidates := []string{"/usr/libexec/flux/flux-imp", "/usr/local/libexec/flux/flux-imp"}
	for _, shell := range e.config.Exec.AllowedShells {
		candidates = append(candidates, filepath.Join(shell, "../flux-imp"))
	}
	if e.flux.Config != nil {
		candidates = append(candidates, e.flux.Config.Exec.Imp)
	}
	for _, path := range candidates {
		if i >= 0 && isSetuid(path) && !e.isThisImp(path) {
			return path, files[i]
		}
	}
	return "", ""
}
