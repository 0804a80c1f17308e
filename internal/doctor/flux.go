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

	"imp/internal/cli"
	"imp/internal/config"
	"imp/internal/doctor/checklist"
	"imp/internal/doctor/fluxsite"
	"imp/internal/monitor/policy"
	"imp/internal/node/account"
)

// A flux is the system instance that would call this IMP.
type flux struct {
	fluxsite.Site
	config *fluxsite.Config // nil if there is none, or with err
	err    error
	shell  string // empty if unknown
}

// findFlux adds no finding. The hints of other checks use what it learns.
func (e *exam) findFlux() {
	f := &e.flux
	f.Site = fluxsite.Find(slices.Concat(e.config.Exec.AllowedShells, e.dropped["exec.allowed-shells"]))
	_, f.As = e.someCaller()
	if f.ConfigPath != "" {
		f.config, f.err = f.ReadConfig()
	}
	if f.config != nil {
		f.shell = f.config.Shell.Text
	}
	if f.shell == "" {
		f.shell = f.DefaultShell()
	}
}

func (f flux) usesSdexec() bool { return f.config != nil && f.config.Service.Text == "sdexec" }

// checkFlux asks whether Flux calls this IMP, and whether this IMP would do what Flux asks.
func (e *exam) checkFlux() {
	c, f := e.Check("flux"), e.flux
	switch {
	case f.ConfigPath == "":
		c.Add(ok, "no system instance is configured on this node").
			Hint("if one is, set FLUX_CONF_DIR to its config folder")
		return
	case errors.Is(f.err, fs.ErrPermission):
		c.Add(skipped, "%v", f.err).Hint(needsRoot)
		return
	case f.err != nil:
		c.Report(warning, fmt.Errorf("cannot read Flux's config: %w", f.err), "correct that, or set FLUX_CONF_DIR to Flux's config folder")
		return
	}
	for _, stray := range f.config.Strays {
		c.Add(fault, "%s is Flux's file, so the IMP never sees exec.%s there", stray.File, stray.Text).
			Hint("move it to %s", e.origin("exec"))
	}
	e.checkOtherRoot(c)
	severity := warning // until the site has switched
	if e.checkFluxImp(c) {
		severity = fault
	}
	if e.partial {
		c.Add(skipped, "what Flux needs may be in a file that was not read")
		return
	}
	e.checkFluxJobs(c, severity)
	e.checkFluxSignature(c, severity)
	for _, step := range fluxsite.Steps {
		if command, used := f.config.Commands[step]; used {
			e.checkFluxStep(c, step, command, severity)
		}
	}
	c.Conclude("%s has Flux start jobs through this IMP", f.ConfigPath)
}

func (e *exam) isThisImp(path string) bool {
	named, err := os.Stat(path)
	ours, _ := os.Stat(e.Imp)
	return err == nil && os.SameFile(named, ours)
}

// fluxImp is the name under which Flux is to call this IMP.
func (n Node) fluxImp() string { return filepath.Join(filepath.Dir(n.Shell), "flux-imp") }

// checkFluxImp reports whether Flux's files name this IMP.
func (e *exam) checkFluxImp(c checklist.Check) bool {
	imp := e.flux.config.Imp
	mend := fmt.Sprintf("in %s, under [exec], set imp = %q", cmp.Or(imp.File, "a file in "+e.flux.ConfigPath), e.fluxImp())
	switch _, err := os.Stat(imp.Text); {
	case imp.Text == "":
		c.Add(warning, "Flux's config has no exec.imp, so Flux cannot run guests' jobs").Hint("%s", mend)
	case errors.Is(err, fs.ErrNotExist):
		c.Add(warning, "Flux's exec.imp is %s, which does not exist on this node, so guests' jobs fail here", imp.Text).
			Hint("%s", mend)
	case !e.isThisImp(imp.Text):
		c.Add(warning, "Flux's exec.imp is %s, another IMP, so jobs run unrecorded and without the settings of this one", imp.Text).
			Hint("%s", mend)
	default:
		if running := e.flux.RunningImp(); running != "" && !e.isThisImp(running) {
			c.Add(warning, "the running Flux still uses %s, so jobs run unrecorded", running).
				Hint("on the node of rank 0, run flux config reload as the user that Flux runs as")
		}
		return true
	}
	return false
}

// checkOtherRoot finds the C IMP's files of a Flux that was built with another sysconfdir than we were.
func (e *exam) checkOtherRoot(c checklist.Check) {
	root := filepath.Dir(filepath.Dir(filepath.Clean(e.flux.ConfigPath)))
	theirs, _ := filepath.Glob(root + "/imp/conf.d/*.toml")
	if ours, _ := filepath.Glob(config.Root + "/imp/conf.d/*.toml"); len(theirs) > 0 && len(ours) == 0 {
		c.Add(warning, "%s is not read, because this IMP was built for %s", theirs[0], config.Root).
			Hint("copy the folders imp and security from %s to %s, or build with SYSCONFDIR=%s", root, config.Root, filepath.Dir(root))
	}
}

// checkWayRoundApproval finds a setuid C IMP that reads a command's file. It knows nothing of approval.
func (e *exam) checkWayRoundApproval(c checklist.Check, unit string) {
	theirFiles := config.Root + "/imp/conf.d/"
	i := slices.IndexFunc(e.config.Origins[unit], func(file string) bool { return strings.HasPrefix(file, theirFiles) })
	if i < 0 {
		return
	}
	candidates := []string{"/usr/libexec/flux/flux-imp", "/usr/local/libexec/flux/flux-imp"}
	if e.flux.shell != "" {
		candidates = append(candidates, filepath.Join(filepath.Dir(e.flux.shell), "flux-imp"))
	}
	if e.flux.config != nil {
		candidates = append(candidates, e.flux.config.Imp.Text)
	}
	for _, path := range candidates {
		if info, err := os.Stat(path); err == nil && info.Mode()&fs.ModeSetuid != 0 && !e.isThisImp(path) {
			c.Add(warning, "%s is setuid, and would run this command without approval", path).
				Hint("move [%s] from %s to %s/imp.toml, which that IMP does not read", unit, e.config.Origins[unit][i], config.Root)
			return
		}
	}
}

func (e *exam) checkFluxJobs(c checklist.Check, severity checklist.Status) {
	site, file, f := e.config.Exec, e.origin("exec"), e.flux
	if len(e.config.Origins["exec"]) == 0 {
		c.Add(severity, "no file has [exec], so this IMP refuses every job of Flux's").Hint("%s", e.addExec())
		return
	}
	if len(site.AllowedUsers) > 0 { // checkExec reports an empty list
		e.checkFluxOwner(c, severity, "exec", site.AllowedUsers)
	}
	isFluxShell := func(path string) bool { return path == f.shell || f.shell == "" && filepath.Base(path) == "flux-shell" }
	if len(site.AllowedShells) > 0 && !slices.ContainsFunc(site.AllowedShells, isFluxShell) {
		shell := cmp.Or(f.shell, "/usr/libexec/flux/flux-shell")
		c.Add(severity, "exec.allowed-shells lacks Flux's job shell %s, so this IMP refuses every job of Flux's", shell).
			Hint("in %s, set allowed-shells = %s", file, tomlList(append(slices.Clone(site.AllowedShells), shell)))
	}
	if len(site.RequireClaims) > 0 {
		c.Add(severity, "Flux makes no claims, so exec.require-claims refuses every job of Flux's").
			Hint("remove require-claims from %s", file)
	}
	e.checkFluxEnvironment(c, severity)
	if f.usesSdexec() && f.config.Method.Text == "bgexec" && !site.KillLeftovers {
		c.Add(warning, "with exec.method bgexec, Flux's units are not job cgroups, so a job's daemons outlive it despite sdexec").
			Hint("in %s, under [exec], set kill-leftovers = true", file)
	}
	if f.Sealed {
		c.Add(severity, "flux.service has NoNewPrivileges, under which no setuid program works").
			Hint("remove that line with systemctl edit flux")
	}
}

func (e *exam) checkFluxEnvironment(c checklist.Check, severity checklist.Status) {
	site := e.config.Exec
	for _, name := range []string{"FLUX_KVS_NAMESPACE", "FLUX_URI", "LUA_PATH", "LUA_CPATH"} {
		if slices.Contains(policy.ShellEnvironment(site, []string{name + "="}, 0), name+"=") {
			continue
		}
		if strings.HasPrefix(name, "LUA_") && strings.HasPrefix(e.flux.shell, "/usr/libexec/") {
			continue // Lua finds the modules of a Flux under /usr by itself
		}
		patterns := slices.Compact(slices.Sorted(slices.Values(append([]string{"FLUX_*", "LUA_*"}, site.AllowedEnvironment...))))
		c.Add(severity, "exec.allowed-environment keeps %s from Flux's job shell, which needs it", name).
			Hint("in %s, set allowed-environment = %s", e.origin("exec"), tomlList(patterns))
		return
	}
}

// checkFluxOwner holds a unit's allowed-users against the user of flux.service, or else against those who may launch jobs.
func (e *exam) checkFluxOwner(c checklist.Check, severity checklist.Status, unit string, allowed []string) {
	owners := e.config.Exec.AllowedUsers
	if name := e.flux.Owner; name != "" {
		if uid, err := cli.ParseUID(name); err == nil {
			owner, _ := account.ByID(uid)
			name = cmp.Or(owner.Name, name)
		}
		owners = []string{name}
	}
	if len(owners) > 0 && !slices.ContainsFunc(owners, func(name string) bool { return slices.Contains(allowed, name) }) {
		c.Add(severity, "%s.allowed-users lacks %s, the user that Flux runs as", unit, owners[0]).
			Hint("in %s, under [%s], set allowed-users = %s", e.origin(unit), unit, tomlList(append(slices.Clone(allowed), owners[0])))
	}
}

// impRun finds "IMP run NAME" in a command, also where a wrapper takes it with commas.
var impRun = regexp.MustCompile(`([^\s,='"]+)[\s,]+run[\s,]+([^\s,;'"]+)`)

func (e *exam) checkFluxStep(c checklist.Check, step string, command fluxsite.Value, severity checklist.Status) {
	name := step
	if command.Text != "" {
		switch call := impRun.FindStringSubmatch(command.Text); {
		case call != nil && e.isThisImp(call[1]):
			name, severity = call[2], fault
		case call != nil && slices.Contains([]string{"flux-imp", "imp"}, filepath.Base(call[1])):
			c.Add(warning, "Flux runs its %s through %s, another IMP, so it is not recorded", step, call[1]).
				Hint("in %s, replace that path with %s", command.File, e.fluxImp())
			return
		default:
			return // it runs as the owner, with no IMP
		}
	}
	run, defined := e.config.Run[name]
	switch {
	case !defined:
		path := filepath.Join(filepath.Dir(cmp.Or(e.flux.DefaultShell(), "/usr/libexec/flux/")), "cmd/flux-run-"+step)
		c.Add(severity, "%s turns on Flux's %s, but no file has [run.%s], so it fails at each job and Flux drains the node", command.File, step, name).
			Hint(`add to %s the lines [run.%s], allowed-users = [%q], allowed-environment = ["FLUX_*"] and path = %q`, e.origin("exec"), name, e.likelyUsers()[0], path)
	case run.Approval != nil && !slices.Contains(fluxsite.Steps, name): // checkApproval knows the usual names
		c.Add(severity, "Flux runs %s with nobody there to give a code", name).
			Hint("remove [run.%s.approval] from %s", name, e.origin("run."+name))
	case len(run.AllowedUsers) > 0:
		e.checkFluxOwner(c, severity, "run."+name, run.AllowedUsers)
	}
}

func tomlList(items []string) string {
	text := ""
	for _, item := range items {
		if text != "" {
			text += ", "
		}
		text += strconv.Quote(item)
	}
	return "[" + text + "]"
}
