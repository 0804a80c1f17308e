package testbed

import (
	"fmt"
	"os"
	"os/exec"
	"slices"
	"syscall"
	"testing"
)

// FluxPrefix returns where a real Flux is installed, or skips the test.
func FluxPrefix(t testing.TB) string {
	prefix := os.Getenv("FLUX_PREFIX")
	if prefix == "" {
		t.Skip("this needs FLUX_PREFIX: where a flux-core with flux-security is installed")
	}
	return prefix
}

// A Flux is an instance of several brokers, which run as the owner and take guests' jobs.
type Flux struct {
	Size int
	// Imp is the IMP through which it launches.
	Imp string
	// Config is TOML that follows the key imp of the table [exec].
	Config string
	// Node is a script that root runs for each broker, in a mount namespace of that
	// broker's own. $PMI_RANK is its rank, and it is the host n$PMI_RANK.
	Node string
	// Groups are the owner's, separated by commas.
	Groups string

	env []string
}

// Start starts the brokers, until the test ends.
func (f Flux) Start(t testing.TB) *Flux {
	t.Helper()
	prefix, dir, rundir := FluxPrefix(t), TempDir(t), TempDir(t)
	Must(t, os.Chown(rundir, int(Owner.ID), int(Owner.ID)))
	groups := "--clear-groups"
	if f.Groups != "" {
		groups = "--groups=" + f.Groups
	}
	node := "#!/usr/bin/env -S unshare --mount --uts sh -e\necho n$PMI_RANK > /proc/sys/kernel/hostname\n" + f.Node +
		"\nexec setpriv --reuid flux --regid flux " + groups + ` "$@"` + "\n"
	config := fmt.Sprintf("[access]\nallow-guest-user = true\nallow-root-owner = true\n[exec]\nimp = %q\n%s\n", f.Imp, f.Config)
	Must(t, os.Chmod(dir, 0o777|os.ModeSticky))
	env := []string{"PATH=" + prefix + "/bin:" + Prefix + "/bin:/usr/bin:/bin", "LANG=C.UTF-8", "TMPDIR=" + dir, "FLUX_IPADDR_INTERFACE=lo"}

	start := exec.Command(prefix+"/bin/flux", "start", fmt.Sprint("--test-size=", f.Size), fmt.Sprintf("--test-hosts=n[0-%d]", f.Size-1),
		"--test-rundir="+rundir, "--wrap="+WriteFile(t, dir+"/node", node, 0o755),
		"--config-path="+WriteFile(t, dir+"/flux.toml", config, 0o644), "sh", "-c", "touch "+rundir+"/up; exec cat")
	start.Dir, start.Env, start.Stderr, start.SysProcAttr = "/", env, os.Stderr, &syscall.SysProcAttr{Setsid: true}
	lifeline, err := start.StdinPipe()
	Must(t, err)
	Must(t, start.Start())
	t.Cleanup(func() { lifeline.Close(); Wait(t, start) })
	Eventually(t, "Flux is up", func() bool {
		_, err := os.Stat(rundir + "/up")
		return err == nil
	})
	f.env = append(slices.Clip(env), "FLUX_URI=local://"+rundir+"/local-0")
	return &f
}

// Run runs a line of shell beside the brokers.
func (f *Flux) Run(t testing.TB, user User, line string) Result {
	t.Helper()
	cmd := user.Command("/bin/sh", "-c", line)
	cmd.Env = f.env
	return Run(t, cmd, "")
}
