package admin

import (
	"cmp"
	"net"
	"strings"
	"testing"

	"imp/internal/doctor/checklist"
	"imp/internal/node/cgroup"
	. "imp/test/testbed"
)

func TestDoctorOnAFreshInstallAsksOnlyForExec(t *testing.T) {
	for _, user := range []User{Root, Guest} {
		found := doctor(t, user)
		found.require(t, 1, 0)
		found.find(t, "exec", checklist.Fault, `allowed-users = ["flux"]`)
	}
}

func TestDoctorOnAHealthyNode(t *testing.T) {
	key := strings.TrimSpace(client(t, Root, "", "keygen", "glome", TempDir(t)+"/key").OK(t))
	script := WriteFile(t, "/etc/flux/system/repair", "#!/bin/sh\n", 0o700)
	WriteFile(t, "/etc/pam.d/flux", read(t, Prefix+"/share/imp/flux.pam")+"@include common-session-noninteractive\n", 0o644)
	Configure(t, healthy+`pam-support = true
revoked = {bob = 2026-01-01T00:00:00Z, 70000 = 2026-01-01T00:00:00Z}
[sign.munge]
previous-socket-paths = ["`+NewMunged(t).Socket+`"]
[run.repair]
path = "`+script+`"
allowed-users = ["bob"]
allowed-environment = ["FLUX_*"]
approval.public-key = "`+key+`"`)

	before := snapshot(t)
	found := doctor(t, Root)
	found.require(t, 0, 0)
	for _, check := range strings.Fields("setuid config access start exec run.repair risk munge pam audit cgroup bpf once gateway refusals") {
		found.find(t, check, checklist.OK, "")
	}
	found.find(t, "revoked", checklist.OK, "what bob signed before 2026-01-01T00:00:00Z is refused")
	found.find(t, "revoked", checklist.OK, "what 70000 signed")
	found = doctor(t, Guest)
	found.require(t, 0, 0)
	found.find(t, "start", checklist.OK, "alice")
	found.find(t, "bpf", checklist.Skipped, "as root")
	if after := snapshot(t); after != before {
		t.Errorf("doctor changed the node from\n%s\nto\n%s", before, after)
	}
	launch(t, Owner, Shell, Guest.Sign(t, "", "--", "true")).OK(t) // the example PAM file works
	doctor(t, Root).require(t, 0, 0)
}

// snapshot lists what the IMP keeps. It does without sh, which backdates the config files.
func snapshot(t *testing.T) string {
	return Run(t, Root.Command("sh", "-c", `find /etc/flux /var/log /var/lib/imp* -printf '%p %m %s %T@\n'`), "").OK(t)
}

// An ailment is one thing wrong with an otherwise healthy node.
type ailment struct {
	name         string
	config       string // in place of healthy
	script, undo string // without undo, the hint is run as a command, and must mend it
	check, says  string
	warning      bool // and no fault
	refuses      bool // a real launch fails
}

func (a ailment) run(t *testing.T) {
	Configure(t, cmp.Or(a.config, healthy))
	var j string
	if a.refuses {
		j = Guest.Sign(t, "", "--once", "--", "true")
	}
	alter(t, a.script, a.undo)
	found, status := doctor(t, Root), checklist.Fault
	if a.warning {
		status = checklist.Warning
		found.require(t, 0, 1)
	} else {
		found.require(t, 1, 0)
	}
	f := found.find(t, a.check, status, a.says)
	if f.Hint == "" {
		t.Errorf("no hint in %v", f)
	}
	if a.refuses && launch(t, Owner, Shell, j).Status == 0 {
		t.Errorf("a job launches in spite of %v", f)
	}
	if a.script != "" && a.undo == "" {
		sh(t, f.Hint)
		if a.refuses {
			launch(t, Owner, Shell, j).OK(t) // which clears the refusal
		}
		doctor(t, Root).require(t, 0, 0)
	}
}

func runAll(t *testing.T, ailments []ailment) {
	for _, a := range ailments {
		t.Run(a.name, a.run)
	}
}

func TestDoctorChecksTheInstallation(t *testing.T) {
	const bin, restore = Prefix + "/bin", "chown root:root " + Imp + "; chmod 4755 " + Imp
	alter(t, "mount --bind "+bin+" "+bin, "umount "+bin+"; "+restore)
	built := TempDir(t)
	build(t, Checkout(), "make -s imptest BUILD="+built)
	const keep, putBack = "cp -p " + Imp + " " + Imp + "~; ", "mv " + Imp + "~ " + Imp
	runAll(t, []ailment{
		{name: "test build", script: keep + "install -m 4755 " + built + "/imptest/flux-imp " + Imp, undo: putBack, check: "setuid", says: "gives root to anyone"},
		{name: "not setuid", script: "chmod u-s " + Imp, check: "setuid", says: "is not setuid", refuses: true},
		{name: "another's", script: "chown bob " + Imp + "; chmod u+s " + Imp, check: "setuid", says: "ownership", refuses: true},
		{name: "writable", script: "chmod g+w " + Imp, check: "setuid", says: "writable by others"},
		{name: "writable folder", script: "chmod o+w " + bin, check: "setuid", says: bin + " has bad"},
		{name: "nosuid", script: "mount -o remount,bind,nosuid " + bin, check: "setuid", says: "nosuid", refuses: true},
		{name: "missing", script: keep + "rm " + Imp, undo: putBack, check: "setuid", says: "no such file", refuses: true},
		{name: "root's alone", script: "chmod 4700 " + Imp, check: "access", says: "flux cannot execute", refuses: true},
		{name: "another group's", script: "chgrp staff1 " + Imp + "; chmod 4750 " + Imp, undo: restore, check: "access", says: "usermod -a -G staff1 flux", refuses: true},
		{name: "cannot start", script: keep + "truncate -s 2000 " + Imp, undo: putBack, check: "start", says: "imp whoami fails", refuses: true},
	})
	t.Run("the owner's group's", func(t *testing.T) {
		Configure(t, healthy)
		alter(t, "chgrp flux "+Imp+"; chmod 4750 "+Imp, restore)
		doctor(t, Root).find(t, "access", checklist.OK, "group flux may execute")
		doctor(t, Guest).require(t, 0, 0)
	})
	t.Run("from a sandbox", func(t *testing.T) {
		Configure(t, healthy)
		found := parseFindings(t, Run(t, Guest.Command("setpriv", "--no-new-privs", Client, "doctor", "--json"), ""))
		found.require(t, 0, 0)
		found.find(t, "start", checklist.Skipped, "NoNewPrivileges")
	})
}

func TestDoctorChecksConfigFiles(t *testing.T) {
	const dir, theirs = "/etc/flux/imp/conf.d", "/etc/flux/security/conf.d"
	const file, clear = dir + "/a.toml", "rm -r " + dir + "/*"
	alter(t, "mkdir -p "+dir, "rm -r /etc/flux/imp")
	runAll(t, []ailment{
		{name: "syntax", script: "printf '\\n[exec\\n' > " + file, undo: clear, check: "config", says: file + ": 3: syntax error", refuses: true},
		{name: "key", script: "echo allow_sudo = false > " + file, undo: clear, check: "config", says: `did you mean "allow-sudo"`, refuses: true},
		{name: "link", script: "touch " + dir + "/empty; ln -s empty " + file + "; chown -h flux " + file, undo: clear, check: "config", says: "ownership", refuses: true},
		{name: "pipe", script: "mkfifo " + file, undo: clear, check: "config", says: "not a regular file", refuses: true},
		{name: "unknown table", script: "echo [ca] > " + file, undo: clear, check: "config", says: "unknown table", warning: true},
		{name: "scrambled table", script: "echo [autid] > " + file, undo: clear, check: "config", says: `did you mean "audit"`},
		{name: "inflected table", script: "echo [signing] > " + file, undo: clear, check: "config", says: `did you mean "sign"`},
		{name: "near table", script: "echo [audti] > " + file, undo: clear, check: "config", says: `[audti] is ignored, with all that it sets; hint: did you mean "audit"`},
		{name: "longer table", script: "echo [audit-log] > " + file, undo: clear, check: "config", says: `did you mean "audit"`},
		{name: "near command", script: "echo [runs.prolog] > " + file, undo: clear, check: "config", says: `did you mean "run"`},
		{name: "revoked at the top", script: "printf '[revoked]\\nalice = 2026-01-01T00:00:00Z' > " + file, undo: clear, check: "config", says: `did you mean "exec.revoked"`},
		{name: "private at the top", script: "echo [private] > " + file, undo: clear, check: "config", says: `did you mean "exec.private"`},
		{name: "near revoked", script: "echo [revoke] > " + file, undo: clear, check: "config", says: `did you mean "exec.revoked"`},
		{name: "joined name", script: "echo [exec_revoked] > " + file, undo: clear, check: "config", says: `did you mean "exec.revoked"`},
		{name: "revoked under sign", script: "echo [sign.revoked] > " + file, undo: clear, check: "config", says: `did you mean "exec.revoked"`},
		{name: "revoked under a stranger", script: "echo [imp.revoked] > " + file, undo: clear, check: "config", says: `did you mean "exec.revoked"`},
		{name: "prolog at the top", script: "echo [prolog] > " + file, undo: clear, check: "config", says: `did you mean "run.prolog"`},
		{name: "approval at the top", script: "echo [repair.approval] > " + file, undo: clear, check: "config", says: `did you mean "run.NAME.approval"`},
		{name: "our key in a stranger", script: "printf '[jobs]\\npam-support = true' > " + file, undo: clear, check: "config", says: `did you mean "exec"`},
		{name: "revoked in the wrong folder", script: "mkdir -p " + theirs + "; echo [exec.revoked] > " + theirs + "/a.toml", undo: "rm -r /etc/flux/security", check: "config", says: "only [sign] counts"},
		{name: "our key in their file", script: "mkdir -p " + theirs + "; echo 'sign.munge.previous-socket-paths = []' > " + theirs + "/a.toml", undo: "rm -r /etc/flux/security", check: "config", says: "flux-security refuses", warning: true},
		{name: "wrong suffix", script: "echo [exec.revoked] | tee " + dir + "/a.toml.bak > " + dir + "/a.conf", undo: clear, check: "config", says: "a.conf has settings, but the IMP does not read it", warning: true},
		{name: "beside the folder", script: "echo [exec] > /etc/flux/imp/imp.toml", undo: "rm /etc/flux/imp/imp.toml", check: "config", says: "does not read it", warning: true},
		{name: "near sub-table", script: "echo [sign.mugne] > " + file, undo: clear, check: "config", says: `did you mean "munge"`},
		{name: "near sign", script: "mkdir -p " + theirs + "; echo [sing] > " + theirs + "/a.toml", undo: "rm -r /etc/flux/security", check: "config", says: `did you mean "sign"`},
		{name: "wrong folder", script: "mkdir -p " + theirs + "; echo [audit] > " + theirs + "/a.toml", undo: "rm -r /etc/flux/security", check: "config", says: "only [sign] counts", warning: true},
		{name: "curve", config: healthy + "[sign]\nallowed-types = [\"munge\", \"curve\"]", check: "config", says: "curve is not supported", warning: true},
		{name: "owner", script: "chown bob " + ConfigFile, check: "config", says: "ownership", refuses: true},
		{name: "mode", script: "chmod 666 " + ConfigFile, check: "config", says: "0666", refuses: true},
		{name: "odd name", script: "install -m 666 /dev/null \"" + dir + "/it's; false .toml\"", check: "config", says: "0666", refuses: true},
		{name: "folder", script: "chmod g+w /etc/flux", check: "config", says: "/etc/flux has bad", refuses: true},
	})
	t.Run("every file at once", func(t *testing.T) {
		Configure(t, "[exec]\nallowed-users = \"flux\"\n")
		WriteFile(t, file, "[audit]\nSync = true\n", 0o666)
		doctor(t, Root).require(t, 3, 0)
	})
	t.Run("none", func(t *testing.T) {
		alter(t, "rm -f "+dir+"/*; mv "+ConfigFile+" /run", "mv /run/imp.toml /etc/flux")
		doctor(t, Root).find(t, "config", checklist.Fault, "no config file")
	})
	t.Run("unreadable", func(t *testing.T) {
		WriteFile(t, file, "[exec]\nallowed-users = [\"replaced\"]\n", 0o644)
		WriteFile(t, ConfigFile, healthy, 0o600)
		found := doctor(t, Guest)
		found.require(t, 0, 0)
		found.find(t, "config", checklist.Skipped, ConfigFile)
		found.find(t, "exec", checklist.Skipped, "not read")
		WriteFile(t, ConfigFile, healthy+"stray = 1\n", 0o600)
		doctor(t, Guest).find(t, "start", checklist.Fault, ConfigFile+": has a mistake")
	})
}

func TestDoctorChecksWhatTheConfigNames(t *testing.T) {
	dir := TempDir(t)
	program := WriteFile(t, dir+"/bin/program", "#!/bin/sh\n", 0o755)
	sh(t, "ln -s bin/program "+dir+"/link; ln -s /bin/sh "+dir+"/job-shell")
	WriteFile(t, "/etc/passwd", read(t, "/etc/passwd")+"al:x:61002:61002::/:/bin/sh\n", 0o644)
	users := func(list string) string { return strings.Replace(healthy, `["flux"]`, list, 1) }
	shell := func(path string) string { return strings.Replace(healthy, Shell, path, 1) }
	command := func(path string) string {
		return healthy + "[run.x]\nallowed-users = [\"bob\"]\npath = \"" + path + "\"\n"
	}
	key := "public-key = \"" + strings.TrimSpace(client(t, Root, "", "keygen", "glome", dir+"/key").OK(t)) + "\"\n"
	runAll(t, []ailment{
		{name: "unknown user", config: users(`["flux", "fulx"]`), check: "exec", says: `no user "fulx"`},
		{name: "no user", config: users(`[]`), check: "exec", says: "is empty", refuses: true},
		{name: "uid", config: users(`["61001"]`), check: "exec", says: `write "flux"`, refuses: true},
		{name: "root", config: users(`["flux", "root"]`), check: "exec", says: "refuses to run for root", warning: true},
		{name: "revoked stranger", config: healthy + "revoked.alise = 2026-01-01T00:00:00Z", check: "exec", says: `no user "alise"`},
		{name: "revoked in 2062", config: healthy + "revoked.alice = 2062-01-01T00:00:00Z", check: "revoked", says: "2062-01-01T00:00:00Z, in the future", warning: true, refuses: true},
		{name: "pattern", config: healthy + `allowed-environment = ["FLUX_[A"]`, check: "exec", says: "malformed"},
		{name: "no shell", config: auditTable + "[exec]\nallowed-users = [\"flux\"]", check: "exec", says: "allowed-shells is empty", refuses: true},
		{name: "missing shell", config: shell("/usr/bin/no-shell"), check: "exec", says: "no such file"},
		{name: "shell not in PATH", config: shell("no-shell"), check: "exec", says: "is not in /usr/sbin"},
		{name: "shell not executable", script: "chmod a-x " + Shell, check: "exec", says: "not executable", refuses: true},
		{name: "private shell", script: "chmod o-x " + Shell, check: "exec", says: "not every guest", warning: true, refuses: true},
		{name: "the owner's shell", config: shell(program), script: "chown flux " + program, check: "exec", says: "ownership"},
		{name: "writable behind a link", config: shell(dir + "/link"), script: "chmod o+w " + dir + "/bin", check: "exec", says: dir + "/bin has bad"},

		{name: "commands alone", config: strings.Replace(command(program), healthy, auditTable, 1), check: "exec", says: "nobody may launch", warning: true},
		{name: "run: unknown user", config: strings.Replace(command(program), "bob", "bbo", 1), check: "run.x", says: `no user "bbo"`},
		{name: "run: relative", config: command("program"), check: "run.x", says: "not absolute"},
		{name: "run: missing", config: command(dir + "/none"), check: "run.x", says: "no such file"},
		{name: "run: link", config: command(dir + "/link"), script: "chown -h flux " + dir + "/link", check: "run.x", says: "ownership"},
		{name: "run: writable", config: command(program), script: "chmod g+w " + program, check: "run.x", says: "writable by others"},
		{name: "run: not executable", config: command(program), script: "chmod a-x " + program, check: "run.x", says: "not executable"},
		{name: "approval: no key", config: command(program) + "[run.x.approval]", check: "run.x", says: "keygen glome"},
		{name: "approval: weak key", config: command(program) + `approval.public-key = "glome-v1 ` + strings.Repeat("A", 43) + `="`, check: "run.x", says: "low-order"},
		{name: "approval: host", config: command(program) + "[run.x.approval]\nhost-id = \"a:b\"\n" + key, check: "run.x", says: `must not contain ":"`},
		{name: "approval: prolog", config: strings.Replace(command(program), "run.x", "run.prolog", 1) + "approval." + key, check: "run.prolog", says: "nobody there", warning: true},

		{name: "none", config: healthy + "[sign]\nallowed-types = [\"munge\", \"none\"]", check: "risk", says: `set allowed-types = ["munge"]`},
		{name: "sudo", config: "allow-sudo = true\n" + healthy, check: "risk", says: "set allow-sudo = false"},
		{name: "unprivileged", config: healthy + "allow-unprivileged-exec = true", check: "risk", says: "set allow-unprivileged-exec = false"},
		{name: "sh", config: shell("/bin/sh"), check: "risk", says: "anything as any guest"},
		{name: "bash by name", config: shell("bash"), check: "risk", says: "anything as any guest"},
		{name: "sh behind a link", config: shell(dir + "/job-shell"), check: "risk", says: "anything as any guest"},
		{name: "env", config: shell("/usr/bin/env"), check: "risk", says: "anything as any guest"},
		{name: "a shell that signs", config: shell(Client), check: "risk", says: "anything as any guest"},
		{name: "run: any variable", config: command(program) + `allowed-environment = ["LD_PRE*"]`, check: "risk", says: "passes LD_PRELOAD"},
		{name: "run: a shell", config: command("/usr/bin/bash"), check: "risk", says: "a root shell"},
	})
}

func TestDoctorChecksMunge(t *testing.T) {
	other := NewMunged(t)
	folder := strings.TrimSuffix(other.Socket, "/munge.socket.2")
	table := func(line string) string { return healthy + "[sign.munge]\n" + line }
	moved := table(`socket-path = "` + other.Socket + `"`)
	runAll(t, []ailment{
		{name: "down", script: "mv /run/munge /run/gone", undo: "mv /run/gone /run/munge", check: "munge", says: "systemctl start munge"},
		{name: "out of reach", script: "chmod 700 /run/munge", check: "munge", says: "guests cannot reach"},
		{name: "closed socket", script: "chmod o-w " + Munge.Socket, check: "munge", says: "guests cannot reach"},
		{name: "open folder", config: moved, script: "chmod 1777 " + folder, undo: "chmod 755 " + folder, check: "munge", says: "take its place"},
		{name: "hidden socket", config: moved, script: "chmod 600 " + ConfigFile, undo: ":", check: "munge", says: "guests cannot read", warning: true},
		{name: "retired one down", config: table(`previous-socket-paths = ["/run/old"]`), check: "munge", says: "does not answer at /run/old"},
		{name: "same key", config: table(`previous-socket-paths = ["` + Munge.Socket + `"]`), check: "munge", says: "has the current key", warning: true},
		{name: "default refused", config: healthy + "[sign]\ndefault-type = \"none\"", check: "munge", says: "sign.allowed-types refuses", refuses: true},
	})
}

func TestDoctorDoesNotWaitForAStuckMunged(t *testing.T) {
	socket := TempDir(t) + "/socket"
	listener, err := net.Listen("unix", socket) // and never answers
	Must(t, err)
	defer listener.Close()
	Configure(t, healthy+"[sign.munge]\nsocket-path = \""+socket+"\"")
	doctor(t, Root).find(t, "munge", checklist.Fault, "does not answer")
}

func TestDoctorChecksThePAMStack(t *testing.T) {
	const file, good = "/etc/pam.d/flux", "auth required pam_permit.so\nsession required pam_permit.so\n"
	WriteFile(t, file, good, 0o644)
	WriteFile(t, "/etc/pam.d/other", "auth required pam_deny.so\nsession required pam_deny.so\n", 0o644)
	WriteFile(t, "/etc/pam.d/login-part", "session optional pam_systemd.so\n", 0o644)
	stack := func(text string) string { return "printf '" + text + "' > " + file }
	ailments := []ailment{
		{name: "missing", script: "rm " + file, says: "there is no " + file, refuses: true},
		{name: "writable", script: "chmod o+w " + file, says: "writable by others"},
		{name: "missing include", script: stack(good + "@include nothing\n"), undo: ":", says: "pam.d/nothing", refuses: true},
		{name: "pam_systemd", script: stack(good + "-session optional pam_systemd.so\n"), undo: ":", says: "incompatible with Flux", warning: true},
		{name: "included pam_systemd", script: stack(good + "@include login-part\n"), undo: ":", says: "list the other modules of /etc/pam.d/login-part", warning: true},
	}
	for i := range ailments {
		ailments[i].config, ailments[i].check = healthy+"pam-support = true", "pam"
	}
	runAll(t, ailments)

	Configure(t, healthy+"pam-support = true")
	sh(t, stack("# fine\n"+good+"#session optional pam_systemd.so\nsession include flux\n"))
	doctor(t, Root).require(t, 0, 0)
}

func TestDoctorChecksTheRecordFolders(t *testing.T) {
	const logs = "/var/log/imp"
	runAll(t, []ailment{
		{name: "no file set", config: strings.TrimPrefix(healthy, auditTable), check: "audit", says: "system log alone", warning: true},
		{name: "no journal", script: "mv /dev/log /dev/gone", undo: "mv /dev/gone /dev/log", check: "journal", says: "some refusals are kept nowhere", warning: true},
		{name: "cannot be made", script: "mount -t tmpfs -o ro,mode=755 tmpfs /var/log", undo: "umount /var/log", check: "audit", says: "read-only", refuses: true},
		{name: "only warns", config: auditTable + "on-failure = 'warn'\n" + strings.TrimPrefix(healthy, auditTable),
			script: "mount -t tmpfs -o ro,mode=750 tmpfs " + logs, undo: "umount " + logs, check: "audit", says: "read-only", warning: true},
		{name: "group-writable", script: "chmod g+w " + logs, check: "audit", says: "writable by others", refuses: true},
		{name: "the owner's", script: "chown flux " + logs, check: "audit", says: "ownership", refuses: true},
		{name: "writable file", script: "install -m 660 /dev/null " + AuditFile, check: "audit", says: "writable by others", refuses: true},
		{name: "public file", script: "chmod o+x " + logs + "; touch " + AuditFile, undo: "chmod o-x " + logs, check: "audit", says: "every user can read", warning: true},
		{name: "read-only", script: "mount -t tmpfs -o ro,mode=750 tmpfs " + logs, undo: "umount " + logs, check: "audit", says: "remount,rw " + logs, refuses: true},
		{name: "full", script: "mount -t tmpfs -o size=4k,mode=750 tmpfs " + logs + "; echo > " + logs + "/filler", undo: "umount " + logs, check: "audit", says: "is full", refuses: true},
		{name: "nearly full", script: "mount -t tmpfs -o size=1m,mode=750 tmpfs " + logs, undo: "umount " + logs, check: "audit", says: "KiB free", warning: true},
		{name: "state", script: "chmod o+w /var/lib/imp", check: "once", says: "writable by others", refuses: true},
	})
}

func TestDoctorChecksCgroupsAndBPF(t *testing.T) {
	Configure(t, healthy)
	own, err := cgroup.Current()
	Must(t, err)
	const cover = "mount -t tmpfs tmpfs /sys/fs/cgroup"
	for script, says := range map[string]string{
		cover + "; cd /sys/fs/cgroup; mkdir systemd; mount -t cgroup -o none,name=systemd none systemd": "the legacy layout",
		cover: "no cgroups are mounted",
		"mount -o remount,bind,ro " + own.Layout.Mount: "is read-only",
	} {
		found := parseFindings(t, Run(t, Root.Command("unshare", "--mount", "sh", "-ec", script+"; "+Client+" doctor --json"), ""))
		found.require(t, 0, 1)
		found.find(t, "cgroup", checklist.Warning, says)
	}
	// As in a container. setpriv names a capability that it does not know by its number.
	found := parseFindings(t, Run(t, Root.Command("setpriv", "--bounding-set", "-sys_admin,-net_admin,-cap_39", Client, "doctor", "--json"), ""))
	found.find(t, "bpf", checklist.Warning, "cannot load the BPF program")
}

func TestDoctorUsesColourOnlyOnATerminal(t *testing.T) {
	Configure(t, strings.Replace(healthy, `"flux"`, `"\u001b[2J\nok"`, 1)+"[\"\\u001b[2J\"]")
	piped := client(t, Root, "", "doctor").Stdout
	requireAll(t, piped, "\nfault    exec ", `no user "\x1b[2J\nok"`, "  hint: create the user", "\nfaults: 1, warnings: 1, skipped: ")
	onTerminal := func(command string) string {
		return Run(t, Root.Command("script", "-qc", command, "/dev/null"), "").Stdout
	}
	coloured := onTerminal("TERM=xterm " + Client + " doctor")
	requireAll(t, coloured, "\x1b[1;31mfault", "\x1b[32mok")
	for _, plain := range []string{piped, onTerminal("TERM=xterm NO_COLOR=1 " + Client + " doctor"), onTerminal("TERM=xterm " + Client + " doctor --json")} {
		if !strings.Contains(plain, "fault") || strings.Contains(plain, "\x1b") || strings.Contains(coloured, "\x1b[2J") {
			t.Errorf("escape sequences in %q, or the config's in %q", plain, coloured)
		}
	}
}
