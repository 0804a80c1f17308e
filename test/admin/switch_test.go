package admin

import (
	"os"
	"strings"
	"syscall"
	"testing"

	"imp/internal/doctor/checklist"
	. "imp/test/testbed"
)

// siteOfTheCIMP sets up the Flux in $prefix as its admin guide does. An overlay keeps the prefix as it is.
const siteOfTheCIMP = `
mkdir $layers/upper $layers/work
mount -t overlay overlay -o lowerdir=$prefix,upperdir=$layers/upper,workdir=$layers/work $prefix
chmod 4755 $prefix/libexec/flux/flux-imp
mkdir -p $system /etc/flux/imp/conf.d /etc/flux/security/conf.d
install -d -o flux $rundir
printf '[sign]\nmax-ttl = 600\ndefault-type = "munge"\nallowed-types = ["munge"]\n' > /etc/flux/security/conf.d/sign.toml
cat > /etc/flux/imp/conf.d/imp.toml <<END
[exec]
allowed-users = ["flux"]
allowed-shells = ["$prefix/libexec/flux/flux-shell"]
[run.prolog]
allowed-users = ["flux"]
path = "/usr/bin/true"
END
cat > $system/system.toml <<END
[access]
allow-guest-user = true
allow-root-owner = true
[exec]
imp = "$prefix/libexec/flux/flux-imp"
[job-manager]
plugins = [{ load = "perilog.so" }]
prolog.per-rank = true
END
`

// startSite starts a system instance of one broker that uses the C IMP, and returns the file that says so.
// The broker starts through wrapper, if there is one.
func startSite(t *testing.T, prefix string, wrapper ...string) (systemFile string) {
	unit := read(t, prefix+"/lib/systemd/system/flux.service")
	system, rundir := firstGroups(`--config-path=(\S+)`, unit)[0], firstGroups(`-Srundir=(\S+)`, unit)[0]
	alter(t, "prefix="+prefix+" system="+system+" rundir="+rundir+" layers="+TempDir(t)+siteOfTheCIMP,
		"rm -rf /etc/flux/imp /etc/flux/security /etc/flux/system; umount -l "+prefix)
	broker := Owner.Command("env", append(wrapper, prefix+"/bin/flux", "broker", "--config-path="+system, "-Srundir="+rundir,
		"-Slocal-uri=local://"+rundir+"/local", "-Sbroker.rc2_none")...)
	broker.Env, broker.Stderr = append(broker.Env, "TMPDIR=/run/tmp"), os.Stderr
	Must(t, broker.Start())
	t.Cleanup(func() { broker.Process.Signal(syscall.SIGTERM); Wait(t, broker) })
	Eventually(t, "Flux is up", func() bool {
		return strings.Contains(Run(t, Owner.Command(prefix+"/bin/flux", "uptime"), "").Stdout, " run ")
	})
	return system + "/system.toml"
}

func TestDoctorIsGreenOnlyWhenARealFluxRunsJobsThroughUs(t *testing.T) {
	prefix := FluxPrefix(t)
	Configure(t, auditTable)
	file, theirs := startSite(t, prefix), prefix+"/libexec/flux/flux-imp"
	flux := func(user User, args ...string) Result { return Run(t, user.Command(prefix+"/bin/flux", args...), "") }
	recordsAJob := func() bool {
		os.Remove(AuditFile)
		requireAll(t, flux(Guest, "run", "id", "-un").OK(t), Guest.Name)
		trail, _ := os.ReadFile(AuditFile)
		return strings.Contains(string(trail), "flux-shell") && strings.Contains(string(trail), `"prolog"`)
	}

	doctor(t, Root).find(t, "flux", checklist.Warning, theirs+", another IMP")
	sh(t, "sed -i 's|"+theirs+"|"+FluxImp+"|' "+file)
	doctor(t, Root).find(t, "flux", checklist.Warning, "the running Flux still uses "+theirs)
	if recordsAJob() {
		t.Error("doctor warned without cause")
	}
	flux(Owner, "config", "reload").OK(t)
	doctor(t, Root, "--launch", "alice").require(t, 0, 0)
	doctor(t, Guest).require(t, 0, 0)
	if !recordsAJob() {
		t.Error("doctor is green, and the job is not recorded")
	}

	const users = auditTable + "[exec]\nallowed-users = [\"flux\"]\n"
	shells := "allowed-shells = [\"" + prefix + "/libexec/flux/flux-shell\"]\n"
	for says, settings := range map[string]string{
		"lacks Flux's job shell " + prefix: healthy,
		"Flux makes no claims":             users + shells + `require-claims = ["once"]`,
		"keeps FLUX_KVS_NAMESPACE":         users + shells + `allowed-environment = ["FLUX_URI", "LUA_*"]`,
		"keeps FLUX_URI":                   users + shells + `allowed-environment = ["FLUX_KVS*", "LUA_*"]`,
	} {
		Configure(t, settings)
		doctor(t, Root).find(t, "flux", checklist.Fault, says)
		if flux(Guest, "run", "true").Status == 0 {
			t.Errorf("a job runs although doctor says %q", says)
		}
		flux(Root, "resource", "undrain", "--force", "0")
	}
	Configure(t, users+shells+`allowed-environment = ["FLUX_*", "LUA_*"]`) // what the hint leads to
	doctor(t, Root).require(t, 0, 0)
	flux(Guest, "run", "true").OK(t)
}

func TestDoctorSeesARealFluxsNoNewPrivs(t *testing.T) {
	Configure(t, auditTable)
	startSite(t, FluxPrefix(t), "setpriv", "--no-new-privs")
	doctor(t, Root).find(t, "flux", checklist.Fault, "the broker runs with NoNewPrivs")
}
