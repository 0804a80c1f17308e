package blackbox

import (
	"fmt"
	"os"
	"path"
	"syscall"
	"testing"

	"imp/test/testbed"
)

func TestConfigBehindRootsLinks(t *testing.T) {
	mostlyWaits(t)
	ours(t)
	site(t)
	input, dir := request(t), testbed.TempDir(t)
	// The links of a Kubernetes ConfigMap.
	script := `mkdir $0/..2026; mv ` + execFile + ` $0/..2026; ln -s ..2026 $0/..data; ln -s ..data/test.toml $0/test.toml; ln -s $0/test.toml ` + execFile
	sh := func(script string) { run(t, testbed.Root.Command("sh", "-euc", script, dir), "").OK(t) }
	sh(script)
	launches(t, input)
	for _, c := range []struct{ spoil, mend, phrase string }{
		{"chown -h flux " + execFile, "chown -h root " + execFile, execFile + " has insecure"},
		{"chown -h flux $0/test.toml", "chown -h root $0/test.toml", dir + "/test.toml has insecure"},
		{"chown -h flux $0/..data", "chown -h root $0/..data", "..data has insecure"},
		{"chmod o+w $0", "chmod o-w $0", dir + " has bad file permissions"},
		{"chmod g+w $0/..2026", "chmod g-w $0/..2026", "..2026 has bad file permissions"},
		{"chown flux $0/test.toml", "chown root $0/test.toml", "test.toml has insecure"},
		{"ln -sfn gone $0/..data", "ln -sfn ..2026 $0/..data", "no such file"},
		{"ln -sf test.toml $0/test.toml", "ln -sf ..data/test.toml $0/test.toml", "too many levels"},
	} {
		sh(c.spoil)
		launch(t, input).Refused(t, "loading config", c.phrase)
		sh(c.mend)
	}
	launches(t, input)
}

// The kubelet leaves a volume's own folder at mode 0777, and mounts it read-only.
func TestConfigMapNeedsASubPath(t *testing.T) {
	ours(t)
	site(t)
	input, volume := request(t), testbed.TempDir(t)
	run(t, testbed.Root.Command("sh", "-euc", "cd $0; mkdir ..2026; cp $1 ..2026; ln -s ..2026 ..data; ln -s ..data/test.toml .; chmod 777 .; : > $1", volume, execFile), "").OK(t)
	whole := inNamespace("mount --bind -o ro "+volume+" "+path.Dir(execFile), shell("echo ran"))
	run(t, whole, input).Refused(t, path.Dir(execFile)+" has bad file permissions")
	subPath := inNamespace("mount --bind -o ro "+volume+"/test.toml "+execFile, shell("echo ran"))
	equal(t, run(t, subPath, input).OK(t), "ran\n")
}

func TestMissingFoldersAreMade(t *testing.T) {
	ours(t)
	site(t)
	const bare = "mount -t tmpfs -o mode=755 tmpfs /var; umask 777"
	want := run(t, testbed.Root.Command("sh", "-c", "getent group imp-audit | cut -d: -f3 | grep . || echo 0"), "").OK(t)
	j := begin(t, byHelper(t, inNamespace(bare, shell(greet+"; exec cat")), request(t, "--once"))).greeted()
	root := fmt.Sprint("/proc/", j.monitor, "/root")
	contains(t, read(root+testbed.AuditFile), `"event":"start"`)
	for made, want := range map[string]string{"/var/log": "755 0\n", "/var/log/imp": "750 " + want, testbed.AuditFile: "640 " + want, "/var/lib/imp": "700 0\n"} {
		equal(t, run(t, testbed.Root.Command("stat", "-c", "%u %a %g", root+made), "").OK(t), "0 "+want)
	}
	equal(t, run(t, inNamespace(bare+"; ln -s volatile/log /var/log", shell("echo ran")), request(t)).OK(t), "ran\n")
	run(t, inNamespace("mount -t tmpfs -o mode=777 tmpfs /var", shell("echo ran")), request(t)).Refused(t, "/var has bad file permissions")
}

func TestBystandersAreLeftAloneWhateverTheCgroupIsCalled(t *testing.T) {
	ours(t)
	for _, name := range []string{"flux-pam-123.scope", "imp-shell", "session-4.scope"} {
		withCommand(t, "echo ran")
		g := testbed.NewCgroup(t, name)
		login := bystander(t, g.Place(owner.Command("sleep", "600")))
		equal(t, run(t, g.Place(impRun("prolog")), "").OK(t), "ran\n")

		j := begin(t, byHelper(t, g.Place(shell(withDaemon+"; exec cat")), confined(t, `"DevicePolicy": "closed"`))).greeted()
		daemon, later := j.number(), bystander(t, g.Place(guest.Command("sleep", "600")))
		contains(t, read(fmt.Sprint("/proc/", j.shell, "/cgroup")), g.Path+"/imp-job-")
		signal(t, j.front, syscall.SIGUSR1)
		j.diesBy(syscall.SIGKILL)
		equal(t, !alive(daemon) && alive(login) && alive(later), true)
	}
}

func TestOnlyAContainerAdoptsLaterArrivals(t *testing.T) {
	ours(t)
	site(t)
	g := testbed.NewCgroup(t, "flux-pam-123.scope")
	waitsForCgroup(t, g.Place(shell(withDaemon+"; exit 7")), func(j *job, _ int) {
		later := bystander(t, g.Place(owner.Command("sleep", "600")))
		signal(t, j.front, syscall.SIGUSR1)
		ends(t, j.front)
		outlasts(t, later)
	})
}

func TestShellWithoutAnInterpreterLine(t *testing.T) {
	site(t)
	write(t, "/run/tmp/shell", "echo $1; id -un\n", 0o755)
	equal(t, run(t, impExec("/run/tmp/shell", "x"), request(t)).OK(t), "x\nalice\n")
}

func TestRootCommandBehindRootsLink(t *testing.T) {
	ours(t)
	prolog := withCommand(t, "echo ran")
	must(t, os.Rename(prolog, prolog+".real"))
	must(t, os.Symlink("prolog.real", prolog))
	equal(t, run(t, impRun("prolog"), "").OK(t), "ran\n")
}
