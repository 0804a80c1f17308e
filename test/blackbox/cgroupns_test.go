package blackbox

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"

	"imp/test/testbed"
)

// inCgroupNamespace starts cmd in the cgroup home, with a cgroup namespace whose
// root is the cgroup root. The node's cgroups stay mounted as they are.
func inCgroupNamespace(t *testing.T, root, home testbed.Cgroup, cmd *exec.Cmd, input string) *job {
	cmd = root.Place(inNamespace("read moved", byHelper(t, cmd, input)))
	cmd.Args = append([]string{"unshare", "--cgroup"}, cmd.Args[1:]...)
	j := begin(t, cmd)
	eventually(t, "the namespace is made", func() bool { return read(fmt.Sprint("/proc/", j.front, "/comm")) == "sh\n" })
	must(t, os.WriteFile(home.Dir()+"/cgroup.procs", fmt.Append(nil, j.front), 0))
	fmt.Fprintln(j.stdin)
	return j
}

func TestDevicePolicyHoldsInACgroupNamespace(t *testing.T) {
	deviceSite(t)
	script := "sed -n 's/^0:://p' /proc/self/cgroup; " + tryDevices
	closed := confined(t, `"DevicePolicy": "closed"`)
	const baseline = "\nnull:r null:w zero:r zero:w "
	base := func(g testbed.Cgroup) string { return g.Path[strings.LastIndexByte(g.Path, '/'):] }

	root, home := testbed.NewCgroup(t, "container"), testbed.NewCgroup(t, "imp-shell")
	equal(t, inCgroupNamespace(t, root, home, shell(script), closed).result().OK(t), "/.."+base(home)+baseline)

	ours(t)
	got := inCgroupNamespace(t, root, root, shell(script), closed).result().OK(t)
	equal(t, got, "/imp-job-"+lastRecord(t).ID+baseline)

	shared := testbed.NewCgroup(t, "broker")
	r := inCgroupNamespace(t, root, shared, shell(script), closed).result()
	if strings.Contains(read("/proc/self/mountinfo"), "nsdelegate") { // the kernel then moves no process out there
		r.Refused(t, "device containment policy")
	} else {
		equal(t, r.OK(t), "/.."+base(shared)+"/imp-job-"+lastRecord(t).ID+baseline)
	}
}
