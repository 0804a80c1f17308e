package admin

import (
	"cmp"
	"strings"
	"testing"

	"imp/internal/doctor/checklist"
	. "imp/test/testbed"
)

const (
	fluxDir   = "/etc/flux/system/conf.d"
	fluxsSign = "[sign]\nmax-ttl = 600\ndefault-type = 'munge'\nallowed-types = ['munge']\n"
)

// forRealFlux sets up the IMP and flux-security for the Flux in FLUX_PREFIX, and returns the IMP's settings.
func forRealFlux(t *testing.T) string {
	settings := strings.Replace(healthy, Shell, FluxPrefix(t)+"/libexec/flux/flux-shell", 1)
	Configure(t, settings)
	WriteFile(t, signFile, fluxsSign, 0o644)
	return settings
}

func TestDoctorHasFluxReadItsFilesAsTheOwner(t *testing.T) {
	settings := forRealFlux(t)
	const file, later = fluxDir + "/a.toml", fluxDir + "/b.toml"
	alter(t, "mkdir -p "+fluxDir, "rm -r /etc/flux/system")
	WriteFile(t, file, "[job-manager.prolog]\n[exec]\nimp = \""+FluxImp+"\"\n", 0o644)
	found := trial(t)
	found.require(t, 0, 0)
	found.find(t, "launch", checklist.OK, "flux-shell as alice")
	found.find(t, "flux", checklist.Skipped, "no broker answers")
	found.find(t, "flux", checklist.Skipped, "does not load perilog.so")

	write, undo := func(text string) string { return "echo '" + text + "' > " + later }, "rm "+later
	for _, a := range []ailment{
		{name: "root's file", script: "chmod 600 " + file, says: "flux cannot read " + file},
		{name: "root's folder", script: "chmod 700 " + fluxDir, says: "flux cannot read " + fluxDir},
		{name: "syntax", script: write("[exec"), undo: undo, says: "b.toml"},
		{name: "a later file", script: write(`exec.imp = "/bin/true"`), undo: undo, says: "in " + later + ", under", warning: true},
		{name: "our table", script: write("[exec.revoked]"), undo: undo, says: later + " is Flux's file"},
		{name: "perilog", script: write(`job-manager.plugins = [{load = "perilog.so"}]`), undo: undo, says: "no file has [run.prolog]"},
	} {
		a.config, a.check = settings, "flux"
		t.Run(a.name, a.run)
	}

	sh(t, "chgrp flux "+file+"; chmod 640 "+file)
	doctor(t, Root).require(t, 0, 0)
	doctor(t, Guest).find(t, "flux", checklist.Skipped, "alice cannot read "+file)

	elsewhere := TempDir(t)
	WriteFile(t, elsewhere+"/flux/system/conf.d/a.toml", "exec.imp = '/bin/true'\n", 0o644)
	WriteFile(t, elsewhere+"/flux/imp/conf.d/imp.toml", "[exec]", 0o644)
	cmd := Root.Command(Client, "doctor", "--json")
	cmd.Env = append(cmd.Env, "FLUX_CONF_DIR="+elsewhere+"/flux/system/conf.d")
	found = parseFindings(t, Run(t, cmd, ""))
	found.find(t, "flux", checklist.Warning, "/bin/true, another IMP")
	found.find(t, "flux", checklist.Warning, "build with SYSCONFDIR="+elsewhere)
}

func TestDoctorFindsWhatBreaksARealFluxShell(t *testing.T) {
	settings := forRealFlux(t)
	scripts := FluxPrefix(t) + "/etc/flux/shell/lua.d"
	alter(t, "mount -t tmpfs -o mode=755 tmpfs "+scripts, "umount "+scripts)
	for _, a := range []ailment{
		{name: "sign.toml", script: "chmod 640 " + signFile, says: "guests cannot read " + signFile},
		{name: "its folder", script: "chmod 750 /etc/flux/security", says: "guests cannot read /etc/flux/security,"},
		{name: "a script", script: "install -m 600 /dev/null " + scripts + "/site.lua", says: "site.lua"},
		{name: "no file", script: "rm " + signFile, undo: ":", says: "flux-security cannot sign"},
		{name: "a key is missing", script: "sed -i /default-type/d " + signFile, undo: ":", says: "flux-security cannot sign"},
		{name: "max-ttl", config: settings + "[sign]\nmax-ttl = 601", says: "sign.max-ttl is 601, but flux-shell's is 600"},
		{name: "another key", config: settings + "[sign.munge]\nsocket-path = '" + NewMunged(t).Socket + "'", says: "refuses a job that Flux signed"},
	} {
		WriteFile(t, signFile, fluxsSign, 0o644)
		a.config, a.check = cmp.Or(a.config, settings), "flux"
		t.Run(a.name, a.run)
	}
}

func TestDoctorUnderARealFluxOfSeveralBrokers(t *testing.T) {
	settings := forRealFlux(t)
	// Rank 1 has a trail and a MUNGE key of its own.
	node := "if [ $PMI_RANK = 1 ]; then mount -t tmpfs -o mode=755 tmpfs /var/log; mount --bind " +
		strings.TrimSuffix(NewMunged(t).Socket, "/munge.socket.2") + " /run/munge; fi"
	flux := Flux{Size: 3, Imp: FluxImp, Config: "[job-manager.prolog]\nper-rank = true", Node: node}.Start(t)
	// on runs doctor as root, in the namespaces of one broker.
	on := func(rank, flags string) findings {
		t.Helper()
		return parseFindings(t, flux.Run(t, Root, "FLUX_URI=${FLUX_URI%0}"+rank+
			"; nsenter -m -u -t $(flux getattr broker.pid) imp-client doctor --json "+flags))
	}
	drained := func() string { return strings.TrimSpace(flux.Run(t, Root, "flux resource drain -no {ranks}").OK(t)) }

	found := on("2", "--launch alice")
	found.require(t, 0, 1)
	found.find(t, "launch", checklist.OK, "flux-shell as alice")
	found.find(t, "flux", checklist.Warning, "never runs its prolog, because perilog.so is not loaded")
	flux.Run(t, Owner, "flux jobtap load perilog.so").OK(t)
	on("2", "").find(t, "flux", checklist.Fault, "no file has [run.prolog]")
	settings += "pam-support = true\n" + prolog
	Configure(t, settings)

	WriteFile(t, "/etc/pam.d/flux", "auth required pam_permit.so\nsession required pam_deny.so\n", 0o644)
	on("2", "--launch alice").find(t, "launch", checklist.Fault, "was refused")
	WriteFile(t, "/etc/pam.d/flux", "auth required pam_permit.so\nsession required pam_permit.so\n", 0o644)
	alter(t, "chmod g+w /var/log/imp", "chmod g-w /var/log/imp")
	on("2", "--launch alice").find(t, "launch", checklist.Fault, "was refused")
	sh(t, "chmod g-w /var/log/imp")
	if ranks := drained(); ranks != "" {
		t.Fatalf("a trial drained %s", ranks)
	}
	on("2", "--launch alice --strict").require(t, 0, 0)

	t.Run("a wrong key", func(t *testing.T) {
		flux.Run(t, Guest, "! flux run --requires=rank:1 true").OK(t)
		on("1", "").find(t, "refusals", checklist.Fault, "signature validation failed")
		on("2", "").require(t, 0, 0)
	})
	// Flux must fail the job that doctor warns of.
	t.Run("sign.toml is hidden from guests", func(t *testing.T) {
		id := flux.Run(t, Guest, "flux submit --urgency=hold --requires=rank:2 true").OK(t)
		sh(t, "chgrp flux "+signFile+"; chmod 640 "+signFile)
		found := on("2", "").find(t, "flux", checklist.Fault, "guests cannot read "+signFile)
		flux.Run(t, Root, "id="+id+"flux job urgency $id default; ! flux job status $id").OK(t)
		sh(t, found.Hint)
		on("2", "").require(t, 0, 0)
	})
}
