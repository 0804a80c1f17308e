package doctor

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"

	"golang.org/x/sys/unix"

	"imp/internal/config"
	"imp/internal/doctor/checklist"
	"imp/internal/doctor/fluxsite"
	"imp/internal/monitor/policy"
)

// findFlux adds no finding. The hints of other checks use what it learns.
func (e *exam) findFlux() {
	e.flux = fluxsite.Find(e.someCaller(), slices.Concat(e.config.Exec.AllowedShells, e.dropped["exec.allowed-shells"]))
}

func (e *exam) usesSdexec() bool {
	return e.flux.Config != nil && e.flux.Config.Exec.Service == "sdexec"
}

// checkFlux asks whether Flux calls this IMP, and whether this IMP would do what Flux asks.
func (e *exam) checkFlux() {
	c, f := e.Check("flux"), e.flux
	e.checkFluxShell(c)
	if f.ConfigPath == "" && f.Broker == nil {
		c.Add(ok, "no system instance is configured on this node").
			Hint("if one is, set FLUX_CONF_DIR to its config folder")
		return
	}
	e.checkFluxFiles(c)
	if f.Config == nil {
		return
	}
	severity := warning // until the site has switched
	if e.checkFluxImp(c) {
		severity = fault
	}
	if e.partial {
		c.Add(skipped, "what Flux needs may be in a file that was not read")
		return
	}
	e.checkFluxJobs(c, severity)
	callsImp := e.checkFluxSteps(c, severity)
	c.Conclude("%s has Flux start jobs through this IMP", cmp.Or(f.ConfigPath, "its config"))
	e.checkNoNewPrivs(c, callsImp)
}

// impKeys belong in our [exec], and Flux has a table of the same name.
var impKeys = strings.Fields(`allowed-users allowed-shells allowed-environment allow-unprivileged-exec pam-support
	raise-exceptions kill-leftovers require-claims revoked private`)

// checkFluxFiles reports what Flux said of the files that the broker needs for its next start.
func (e *exam) checkFluxFiles(c checklist.Check) {
	f, closed := e.flux, ""
	for _, path := range append([]string{f.ConfigPath}, e.fluxFiles()...) {
		closed = cmp.Or(closed, obstacle(f.Asker, path, unix.R_OK))
	}
	askedAsOwner := f.Asker.Name == f.Owner ||
		f.Owner == "" && slices.Contains(e.config.Exec.AllowedUsers, f.Asker.Name)
	switch {
	case f.FilesErr == nil:
	case errors.Is(f.FilesErr, fluxsite.ErrNoFlux):
		c.Add(skipped, "%s was not read: %v", f.ConfigPath, f.FilesErr).Hint("put the folder of flux in PATH")
	case strings.Contains(f.ConfigPath, "$"):
		c.Add(skipped, "only the broker can tell what %s means", f.ConfigPath).Hint("set FLUX_CONF_DIR to that folder")
	case closed != "" && !askedAsOwner:
		c.Add(skipped, "%s cannot read %s", f.Asker.Name, closed).Hint(needsRoot)
	case closed != "":
		c.Add(fault, "user %s cannot read %s, so the broker cannot start", f.Asker.Name, closed).
			Hint("chmod a+rX %s", quoted(closed))
	default:
		c.Add(fault, "the broker cannot start with the config in %s: %v", f.ConfigPath, f.FilesErr).
			Hint("correct that, or set FLUX_CONF_DIR to Flux's config folder")
	}
	for _, key := range cmp.Or(f.Files, &fluxsite.Config{}).ExecKeys {
		if slices.Contains(impKeys, key) {
			c.Add(fault, "%s is Flux's file, so the IMP never sees exec.%s there", e.fluxFileWith(key), key).
				Hint("move it to %s", e.origin("exec"))
		}
	}
	root := filepath.Join(f.ConfigPath, "../..") // Flux may have been built with another sysconfdir than we were
	theirs, _ := filepath.Glob(root + "/imp/conf.d/*.toml")
	if ours, _ := filepath.Glob(config.Root + "/imp/conf.d/*.toml"); len(theirs) > 0 && len(ours) == 0 {
		c.Add(warning, "%s is not read, because this IMP was built for %s", theirs[0], config.Root).
			Hint("copy the folders imp and security from %s to %s, or build with SYSCONFDIR=%s",
				root, config.Root, filepath.Dir(root))
	}
}

func (e *exam) fluxFiles() []string {
	paths, _ := filepath.Glob(filepath.Join(e.flux.ConfigPath, "[^.]*.toml"))
	return paths
}

// fluxFileWith names, for a hint, the last of Flux's files that holds text.
func (e *exam) fluxFileWith(text string) string {
	for _, path := range slices.Backward(e.fluxFiles()) {
		if text == "" || !isSmallFile(path) {
			continue
		}
		if data, _ := os.ReadFile(path); strings.Contains(string(data), text) {
			return path
		}
	}
	return cmp.Or(e.flux.ConfigPath, "Flux's config")
}

func (e *exam) isThisImp(path string) bool {
	named, err := os.Stat(path)
	ours, _ := os.Stat(e.Imp)
	return err == nil && os.SameFile(named, ours)
}

// fluxImp is the name under which Flux is to call this IMP.
func (n Node) fluxImp() string { return filepath.Join(filepath.Dir(n.Shell), "flux-imp") }

// checkFluxImp reports whether Flux calls this IMP. The config of rank 0 counts for every node.
func (e *exam) checkFluxImp(c checklist.Check) (switched bool) {
	f := e.flux
	imp, inFiles := f.Config.Exec.Imp, cmp.Or(f.Files, f.Config).Exec.Imp
	mend := fmt.Sprintf("in %s, under [exec], set imp = %q", e.fluxFileWith(inFiles), e.fluxImp())
	switch _, err := os.Stat(imp); {
	case e.isThisImp(imp):
		if !e.isThisImp(inFiles) && f.Broker.Leader {
			c.Add(warning, "Flux will stop using this IMP when it next reads its config").Hint("%s", mend)
		}
		return true
	case e.isThisImp(inFiles):
		c.Add(warning, "the running Flux still uses %s, so jobs run unrecorded", cmp.Or(imp, "no IMP")).
			Hint("on the node of rank 0, set exec.imp too, and run flux config reload as the user that Flux runs as")
	case imp == "":
		c.Add(warning, "Flux's config has no exec.imp, so Flux cannot run guests' jobs").Hint("%s", mend)
	case errors.Is(err, fs.ErrNotExist):
		c.Add(warning, "Flux's exec.imp is %s, which does not exist on this node, so guests' jobs fail here", imp).
			Hint("%s", mend)
	default:
		c.Add(warning, "Flux's exec.imp is %s, another IMP, so jobs run unrecorded and without our settings", imp).
			Hint("%s", mend)
	}
	return false
}

// checkNoNewPrivs looks at the processes that call the IMP. runsSteps says that the broker calls it for a root command.
func (e *exam) checkNoNewPrivs(c checklist.Check, runsSteps bool) {
	f := e.flux
	check := func(process, pid, unit string) {
		if set, known := f.NoNewPrivs(pid); !known {
			c.Add(skipped, "cannot tell whether %s has NoNewPrivs, because its process cannot be seen", process)
		} else if set {
			c.Add(fault, "%s runs with NoNewPrivs, under which no setuid program works", process).
				Hint("remove NoNewPrivileges from %s, and what implies it, such as SystemCallFilter; restart it", unit)
		}
	}
	brokerCalls := runsSteps || !e.usesSdexec()
	switch {
	case brokerCalls && f.Broker != nil:
		check("the broker", f.Broker.PID, "flux.service")
	case brokerCalls && f.Unit.NoNewPrivileges:
		c.Add(fault, "flux.service has NoNewPrivileges, under which no setuid program works").
			Hint("remove that line with systemctl edit flux")
	case f.Broker == nil:
		c.Add(skipped, "no broker answers, so its config, plugins and NoNewPrivs are unknown: %v", f.BrokerErr).
			Hint("check again when Flux runs")
	}
	if f.Broker != nil && e.usesSdexec() {
		check("the owner's systemd", f.ManagerPID(), "user@.service")
	}
}

// checkFluxJobs finds what refuses Flux's jobs, or breaks its shell.
func (e *exam) checkFluxJobs(c checklist.Check, severity checklist.Status) {
	site, file, f := e.config.Exec, e.origin("exec"), e.flux
	if len(e.config.Origins["exec"]) == 0 {
		c.Add(severity, "no file has [exec], so this IMP refuses every job of Flux's").Hint("%s", e.addExec())
		return
	}
	e.checkFluxOwner(c, severity, "exec", site.AllowedUsers)
	if f.Shell != "" && len(site.AllowedShells) > 0 && !slices.Contains(site.AllowedShells, f.Shell) {
		c.Add(severity, "exec.allowed-shells lacks Flux's job shell %s, so this IMP refuses every job of Flux's",
			f.Shell).
			Hint("in %s, set allowed-shells = %s", file, tomlList(append(slices.Clone(site.AllowedShells), f.Shell)))
	}
	if len(site.RequireClaims) > 0 {
		c.Add(severity, "Flux makes no claims, so exec.require-claims refuses every job of Flux's").
			Hint("remove require-claims from %s", e.keyOrigin("exec.require-claims"))
	}
	if e.usesSdexec() && f.Config.Exec.Method == "bgexec" && !site.KillLeftovers {
		c.Add(warning, "under bgexec, Flux's units are not job cgroups, so a job's daemons outlive it despite sdexec").
			Hint("in %s, under [exec], set kill-leftovers = true", e.keyOrigin("exec.kill-leftovers"))
	}
	needed := []string{"FLUX_KVS_NAMESPACE", "FLUX_URI"}
	if !strings.HasPrefix(f.Shell, "/usr/libexec/") { // Lua finds the modules of a Flux under /usr by itself
		needed = append(needed, "LUA_PATH", "LUA_CPATH")
	}
	for _, name := range needed {
		if !slices.Contains(policy.ShellEnvironment(site, []string{name + "="}, 0), name+"=") {
			patterns := slices.Sorted(slices.Values(append([]string{"FLUX_*", "LUA_*"}, site.AllowedEnvironment...)))
			c.Add(severity, "exec.allowed-environment keeps %s from Flux's job shell, which needs it", name).
				Hint("in %s, set allowed-environment = %s", e.keyOrigin("exec.allowed-environment"), tomlList(slices.Compact(patterns)))
			return
		}
	}
}

// checkFluxOwner holds a unit's allowed-users against Flux's user, or else against those who may launch jobs.
// An empty list is checkUsers's finding.
func (e *exam) checkFluxOwner(c checklist.Check, severity checklist.Status, unit string, allowed []string) {
	owners := e.config.Exec.AllowedUsers
	if e.flux.Owner != "" {
		owners = []string{e.flux.Owner}
	}
	isAllowed := func(name string) bool { return slices.Contains(allowed, name) }
	if len(allowed) > 0 && len(owners) > 0 && !slices.ContainsFunc(owners, isAllowed) {
		c.Add(severity, "%s.allowed-users lacks %s, the user that Flux runs as", unit, owners[0]).
			Hint("in %s, under [%s], set allowed-users = %s",
				e.origin(unit), unit, tomlList(append(slices.Clone(allowed), owners[0])))
	}
}

// checkFluxSteps reports whether Flux runs a root command on this node.
func (e *exam) checkFluxSteps(c checklist.Check, severity checklist.Status) (callsImp bool) {
	f := e.flux
	hasPerilog := sync.OnceValues(f.HasPerilog)
	for _, name := range fluxsite.Steps {
		step := f.Config.Step(name)
		if step == nil {
			continue
		}
		if name != "housekeeping" {
			switch loaded, err := hasPerilog(); {
			case err != nil && !f.Config.LoadsPerilog():
				c.Add(skipped, "cannot tell whether Flux runs its %s: its config does not load %s, and %v",
					name, fluxsite.Perilog, err)
				continue
			case err == nil && !loaded:
				c.Add(warning, "Flux never runs its %s, because %s is not loaded", name, fluxsite.Perilog).
					Hint(`under [job-manager], set plugins = [{ load = %q }], and restart Flux`, fluxsite.Perilog)
				continue
			case !step.PerRank && f.Broker != nil && !f.Broker.Leader:
				continue
			}
		}
		callsImp = e.checkFluxStep(c, name, step.Command, severity) || callsImp
	}
	return callsImp
}

// impRun finds "IMP run NAME" in a command, also where a wrapper takes it with commas.
var impRun = regexp.MustCompile(`([^\s,='"]+)[\s,]+run[\s,]+([^\s,;'"]+)`)

// checkFluxStep reports whether the step calls an IMP.
func (e *exam) checkFluxStep(c checklist.Check, step string, command []string, severity checklist.Status) bool {
	name := step
	switch call := impRun.FindStringSubmatch(strings.Join(command, " ")); {
	case len(command) == 0:
	case call != nil && e.isThisImp(call[1]):
		name, severity = call[2], fault
	case call != nil && slices.Contains([]string{"flux-imp", "imp"}, filepath.Base(call[1])):
		c.Add(warning, "Flux runs its %s through %s, another IMP, so it is not recorded", step, call[1]).
			Hint("in %s, replace that path with %s", e.fluxFileWith(call[1]), e.fluxImp())
		return true
	default:
		return false // it runs as the owner
	}
	run, defined := e.config.Run[name]
	if !defined {
		c.Add(severity, "Flux's %s is on, but no file has [run.%s], so it fails at each job and Flux drains the node",
			step, name).
			Hint(`add to %s the lines [run.%s], allowed-users = [%q], allowed-environment = ["FLUX_*"] and path = %q`,
				e.origin("exec"), name, e.likelyUsers()[0], filepath.Join(e.flux.Shell, "../cmd/flux-run-"+step))
	} else if run.Approval != nil && !slices.Contains(fluxsite.Steps, name) { // checkApproval knows the usual names
		c.Add(severity, "Flux runs %s with nobody there to give a code", name).
			Hint("remove [run.%s.approval] from %s", name, e.origin("run."+name+".approval"))
	}
	e.checkFluxOwner(c, severity, "run."+name, run.AllowedUsers)
	return true
}

func tomlList(items []string) string {
	words := make([]string, len(items))
	for i, item := range items {
		words[i] = strconv.Quote(item)
	}
	return "[" + strings.Join(words, ", ") + "]"
}
