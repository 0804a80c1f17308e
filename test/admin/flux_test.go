package admin

import (
	"os"
	"strings"
	"testing"

	"imp/internal/doctor/checklist"
	. "imp/test/testbed"
)

const (
	fluxDir  = "/etc/flux/system/conf.d"
	fluxUnit = "/etc/systemd/system/flux.service"
	// fluxFile is the system config of a site that has switched. It ends inside [exec].
	fluxFile = "[job-manager.prolog]\nper-rank = true\n[exec]\nimp = \"" + FluxImp + "\"\njob-shell = \"" + Shell + "\"\n"
	prolog   = "[run.prolog]\nallowed-users = [\"flux\"]\npath = \"/bin/true\"\n"
)

func withFluxConfig(t *testing.T, text string) {
	t.Cleanup(func() { os.RemoveAll("/etc/flux/system") })
	WriteFile(t, fluxDir+"/a.toml", text, 0o644)
}

// setInExec follows a hint of the form "set KEY = VALUE and KEY = VALUE".
func setInExec(hint string) string {
	return strings.Join(firstGroups(`([-a-z]+ = (?:\[[^]]*\]|\w+))`, hint), "\n") + "\n"
}

func TestDoctorNamesWhatAReplacementDropped(t *testing.T) {
	shell := WriteFile(t, TempDir(t)+"/flux-shell", "#!/bin/sh\necho ran\n", 0o755)
	site := strings.Replace(strings.TrimPrefix(healthy, auditTable), Shell, shell, 1)
	WriteFile(t, firstFile, site+"allowed-environment = [\"FLUX_*\"]\n", 0o644)
	WriteFile(t, "/etc/pam.d/flux", read(t, Prefix+"/share/imp/flux.pam"), 0o644)
	const withPAM = auditTable + "[exec]\npam-support = true\n"

	Configure(t, withPAM)
	found := doctor(t, Root)
	found.require(t, 2, 1)
	found.find(t, "exec", checklist.Fault, `set allowed-shells = ["`+shell+`"]`)
	dropped := found.find(t, "config", checklist.Warning, `drops allowed-environment = ["FLUX_*"] and allowed-shells = ["`+shell+`"] and allowed-users = ["flux"]`)
	Configure(t, withPAM+setInExec(dropped.Hint))
	doctor(t, Root).require(t, 0, 0)
	launch(t, Owner, shell, Guest.Sign(t, "{}")).OK(t)

	Configure(t, healthy+"allowed-environment = [\"*\"]\n") // another shell, and a change that was meant
	found = doctor(t, Root)
	found.require(t, 0, 1)
	found.find(t, "config", checklist.Warning, `and so drops allowed-shells = ["`+shell+`"]; hint: in `+ConfigFile+`, under [exec], set allowed-shells = ["`+shell+`", "`+Shell+`"]`)
}

func TestDoctorNamesWhatOtherTablesDropped(t *testing.T) {
	for says, c := range map[string]struct{ earlier, later string }{
		"max-ttl = 60":                      {"[sign]\nmax-ttl = 60", "[sign]\ndefault-type = \"munge\""},
		`munge.socket-path = "/run/theirs"`: {"[sign.munge]\nsocket-path = \"/run/theirs\"", "[sign]\nmax-ttl = 60"},
		`path = "/var/log/theirs"`:          {"[audit]\npath = \"/var/log/theirs\"", ""},
		`allowed-environment = ["FLUX_*"]`:  {prolog + "allowed-environment = [\"FLUX_*\"]", prolog},
	} {
		WriteFile(t, firstFile, c.earlier, 0o644)
		Configure(t, healthy+c.later)
		found := doctor(t, Root)
		found.require(t, 0, 1)
		found.find(t, "config", checklist.Warning, "drops "+says+"; hint: ")
	}
}

func TestDoctorHoldsFluxsConfigAgainstOurs(t *testing.T) {
	withFluxConfig(t, fluxFile)
	theirs := WriteFile(t, TempDir(t)+"/flux-imp", "", 0o755)
	Configure(t, healthy+prolog)
	for _, user := range []User{Root, Guest} {
		found := doctor(t, user)
		found.require(t, 0, 0)
		found.find(t, "flux", checklist.OK, "through this IMP")
	}

	const undo = "rm -rf " + fluxDir + "/b.toml " + fluxUnit + "*"
	later := func(text string) string { return "cat > " + fluxDir + "/b.toml <<'END'\n" + text + "\nEND" }
	ailments := []ailment{
		{name: "another IMP", script: later(`exec.imp = "` + theirs + `"`), says: theirs + ", another IMP, so jobs run unrecorded", warning: true},
		{name: "an absent IMP", script: later(`exec.imp = "/no/flux-imp"`), says: "/no/flux-imp, which does not exist", warning: true},
		{name: "no IMP", script: later(`exec.imp = ""`), says: `set imp = "` + FluxImp + `"`, warning: true},
		{name: "another shell", script: later(`exec.job-shell = "/opt/shell"`), says: `set allowed-shells = ["` + Shell + `", "/opt/shell"]`},
		{name: "epilog", script: later("[job-manager.epilog]"), says: "no file has [run.epilog]"},
		{name: "housekeeping", script: later("[job-manager.housekeeping]"), says: "no file has [run.housekeeping]"},
		{name: "a command's name", script: later(`job-manager.epilog.command = ["` + Imp + `", "run", "tidy"]`), says: "no file has [run.tidy]"},
		{name: "a command's IMP", script: later(`job-manager.prolog.command = ["` + theirs + `", "run", "prolog"]`), says: "prolog through " + theirs, warning: true},
		{name: "a wrapped command's IMP", script: later(`job-manager.prolog.command = ["flux", "perilog-run", "prolog", "-e", "` + theirs + `,run,prolog"]`), says: "prolog through " + theirs, warning: true},
		{name: "the prolog's caller", config: healthy + strings.Replace(prolog, "flux", "bob", 1), says: "run.prolog.allowed-users lacks flux"},
		{name: "the unit's user", config: strings.Replace(healthy, `"flux"`, `"bob"`, 1) + prolog, script: "printf '[Service]\\nUser=flux' > " + fluxUnit, says: "exec.allowed-users lacks flux"},
		{name: "a drop-in", script: "echo [Service] > " + fluxUnit + "; mkdir " + fluxUnit + ".d; echo NoNewPrivileges=yes > " + fluxUnit + ".d/a.conf", says: "NoNewPrivileges"},
		{name: "claims", config: healthy + "require-claims = [\"once\"]\n" + prolog, says: "Flux makes no claims"},
		{name: "environment", config: healthy + "allowed-environment = [\"PATH\"]\n" + prolog, says: `set allowed-environment = ["FLUX_*", "LUA_*", "PATH"]`},
		{name: "another key", config: healthy + prolog + "[sign.munge]\nsocket-path = \"" + NewMunged(t).Socket + "\"", says: "such a job fails here"},
		{name: "our table in Flux's file", script: later("[exec.revoked]"), says: "never sees exec.revoked"},
		{name: "syntax", script: later("[exec"), says: "b.toml: 2: syntax error", warning: true},
		{name: "a pipe", script: "mkfifo " + fluxDir + "/b.toml", says: "not a regular file", warning: true},
	}
	for _, a := range ailments {
		if a.check, a.undo = "flux", undo; a.config == "" {
			a.config = healthy + prolog
		}
		t.Run(a.name, a.run)
	}

	alter(t, later(`job-manager.epilog.command = ["/usr/bin/logger", "run", "ended"]`), undo)
	doctor(t, Root).require(t, 0, 0) // that needs no IMP
	sh(t, "chmod 600 "+fluxDir+"/b.toml")
	doctor(t, Guest).find(t, "flux", checklist.Skipped, "as root")
}

func TestDoctorFindsFluxsConfigElsewhere(t *testing.T) {
	Configure(t, healthy+prolog)
	etc := TempDir(t)
	WriteFile(t, etc+"/flux/system/conf.d/a.toml", strings.Replace(fluxFile, FluxImp, "/bin/true", 1), 0o644)
	doctor(t, Root).find(t, "flux", checklist.OK, "no system instance")
	cmd := Root.Command(Client, "doctor", "--json")
	cmd.Env = append(cmd.Env, "FLUX_CONF_DIR="+etc+"/flux/system/conf.d")
	parseFindings(t, Run(t, cmd, "")).find(t, "flux", checklist.Warning, "/bin/true, another IMP")

	WriteFile(t, fluxUnit, "[Service]\nExecStart=/bin/bash -c '\\\n  /no/flux broker \\\n  --config-path="+etc+"/flux/system/conf.d \\\n'\n#--config-path=/old\n", 0o644)
	WriteFile(t, etc+"/flux/imp/conf.d/imp.toml", "[exec]", 0o644)
	found := doctor(t, Root)
	found.find(t, "flux", checklist.Warning, "/bin/true, another IMP")
	found.find(t, "flux", checklist.Warning, "build with SYSCONFDIR="+etc)
}

func TestDoctorWarnsOfAWayRoundApproval(t *testing.T) {
	dir := TempDir(t)
	shell, theirs := WriteFile(t, dir+"/flux-shell", "#!/bin/sh\n", 0o755), WriteFile(t, dir+"/flux-imp", "", 0o755)
	withFluxConfig(t, strings.Replace(fluxFile, Shell, shell, 1))
	key := strings.TrimSpace(client(t, Root, "", "keygen", "glome", dir+"/key").OK(t))
	site, repair := strings.Replace(healthy, Shell, shell, 1)+prolog, strings.Replace(prolog, "prolog", "repair", 1)
	approval := "[run.repair.approval]\npublic-key = \"" + key + "\"\n"

	WriteFile(t, firstFile, repair, 0o644)
	Configure(t, site+approval)
	doctor(t, Root).require(t, 0, 0)
	sh(t, "chmod u+s "+theirs)
	found := doctor(t, Root)
	found.require(t, 0, 1)
	found.find(t, "run.repair", checklist.Warning, theirs+" is setuid, and would run this command without approval; hint: move [run.repair] from "+firstFile)

	WriteFile(t, firstFile, "", 0o644)
	Configure(t, site+repair+approval)
	doctor(t, Root).require(t, 0, 0)
}

func TestDoctorWarnsOfLoginuidOnlyUnderSdexec(t *testing.T) {
	Configure(t, healthy+"pam-support = true\n"+prolog)
	WriteFile(t, "/etc/pam.d/flux", "auth required pam_permit.so\nsession required pam_loginuid.so\n", 0o644)
	withFluxConfig(t, fluxFile)
	doctor(t, Root).require(t, 0, 0)
	withFluxConfig(t, fluxFile+`service = "sdexec"`)
	found := doctor(t, Root)
	found.require(t, 0, 1)
	found.find(t, "pam", checklist.Warning, "pam_loginuid.so")
}

func TestDoctorWarnsThatBgexecLeavesDaemonsUnderSdexec(t *testing.T) {
	const bgexec = fluxFile + "method = 'bgexec'\n"
	Configure(t, healthy+prolog)
	withFluxConfig(t, bgexec)
	doctor(t, Root).require(t, 0, 0)

	withFluxConfig(t, bgexec+`service = "sdexec"`)
	found := doctor(t, Root)
	found.require(t, 0, 1)
	found.find(t, "flux", checklist.Warning, "set kill-leftovers = true")

	Configure(t, healthy+"kill-leftovers = true\n"+prolog)
	doctor(t, Root).require(t, 0, 0)
}
