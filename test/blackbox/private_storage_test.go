package blackbox

import (
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"imp/internal/monitor/record"
	"imp/test/testbed"
)

// mountOf is a script that shows the uppermost mount on dir, with its options.
func mountOf(dir string) string { return "grep ' " + dir + " ' /proc/self/mounts | tail -n 1" }

func TestPrivateTmpfsIsLikeTheNodes(t *testing.T) {
	ours(t)
	site(t)
	tried := 0
	for _, options := range []string{
		"rw", "size=3m,nr_inodes=77,mode=1770,gid=61011,nosuid,nodev,noexec,noatime", "size=0,nr_inodes=0,strictatime,nodiratime,mode=3777",
		"lazytime,sync", "huge=within_size", "mpol=interleave:0", "mpol=weighted interleave:0", "mpol=prefer (many):0",
		"inode64", "noswap", "nosymfollow", "usrquota",
	} {
		dir := mountPoint(t)
		if testbed.Root.Command("mount", "-t", "tmpfs", "-o", options, "the node's", dir).Run() != nil {
			continue // this kernel lacks the option
		}
		tried++
		testbed.Configure(t, privateTable(dir))
		look := mountOf(dir) + "; stat -c '%a %u %g' " + dir + "; ls -A " + dir
		nodes := asRoot(t, look)
		write(t, dir+"/nodes", "", 0o644)
		equal(t, inJob(t, look), nodes)
	}
	equal(t, tried >= 4, true)
}

func TestNothingOnTheNodeLeadsToAPrivateTmpfs(t *testing.T) {
	ours(t)
	site(t)
	dir := sharedFolder(t)
	testbed.Configure(t, auditTable+privateTable(dir))
	j := start(t, shell("cd "+dir+"; mkdir d; printf abc > d/f; "+greet+"; cat; cat d/f"))
	equal(t, asRoot(t, "ls -A "+dir+"; rm -rf "+dir+"/*"), "")
	j.stdin.Close()
	equal(t, fmt.Sprint(j.result().OK(t), *lastRecord(t).Left), "abc3")

	for _, more := range []string{"seq 10100 | xargs touch", "mkdir -p $(printf 'd/%.0s' $(seq 400))"} {
		inJob(t, "cd "+dir+"; printf abc > f; "+more)
		equal(t, *lastRecord(t).Left, 3)
	}
}

func TestSizeCapsEachJobsTmpfs(t *testing.T) {
	ours(t)
	site(t)
	dir := sharedFolder(t)
	testbed.Configure(t, auditTable+privateTable(dir)+byDir("size", dir, "8M"))
	fill := "head -c 9M /dev/zero 2>&- > " + dir + "/f; "
	j := start(t, shell(fill+greet+"; cat"))
	equal(t, inJob(t, fill+"stat -c %s "+dir+"/f"), fmt.Sprintln(8<<20))
	equal(t, fmt.Sprint(records(t)[0].PrivateSize[dir], *lastRecord(t).Left), fmt.Sprint("8M", 8<<20))
	j.stdin.Close()
	j.result().OK(t)

	quarter := mountPoint(t)
	must(t, unix.Mount("tmpfs", quarter, "tmpfs", 0, "size=25%"))
	testbed.Configure(t, privateTable(dir)+byDir("size", dir, "25%"))
	equal(t, inJob(t, "stat -f -c %b "+dir), asRoot(t, "stat -f -c %b "+quarter))
	contains(t, diagnosis(t, testbed.Root.Command("unshare", "--mount", "--propagation", "shared", testbed.Client), "private"), "ok: ", "up to 25%")
}

// refusedEverywhere requires that a launch, doctor and explain all name the fault.
func refusedEverywhere(t *testing.T, phrases ...string) {
	t.Helper()
	launch(t, request(t)).Refused(t, phrases...)
	contains(t, diagnosis(t, testbed.Root.Command(testbed.Client), "private"), append(phrases, "fault: ")...)
	r := run(t, testbed.Root.Command(testbed.Client, "explain", "--owner", "flux", "--shell", "/bin/sh"), guest.Sign(t, ""))
	equal(t, r.Status.ExitStatus(), 1)
	contains(t, strings.Join(strings.Fields(r.Stdout+r.Stderr), " "), phrases...)
}

func TestSizeOnADiskWithoutQuotasSaysWhatToAdd(t *testing.T) {
	ours(t)
	site(t)
	dir, memory := sharedDisk(t), sharedFolder(t)
	testbed.Configure(t, privateTable(dir)+byDir("size", dir, "8M"))
	refusedEverywhere(t, "exec.private.size")
	equal(t, len(held(dir)), 0)
	input := request(t)
	for kind, step := range map[string]string{"ext4": "tune2fs -O project,quota", "xfs": "unmount", "btrfs": "on XFS or ext4"} {
		testbed.Configure(t, privateTable(memory)+byDir("size", memory, "8M")+byDir("backing", memory, disk(t, kind)))
		launch(t, input).Refused(t, "exec.private.size", "enforces no project quotas", step, "option prjquota")
	}
}

func TestDiskWithNoRoomForAUserRefuses(t *testing.T) {
	ours(t)
	site(t)
	memory := sharedFolder(t)
	for _, c := range []struct{ name, kind, mkfsFlag, fill string }{
		{"reserved blocks", "ext4", "-m50", "fallocate -l 300M f"},
		{"inodes", "ext4", "-N64", "seq 300 | xargs touch"},
		{"xfs", "xfs", "-f", "for i in $(seq 40); do fallocate -l 8M $i || head -c 8M /dev/zero > $i || exit; done"},
	} {
		t.Run(c.name, func(t *testing.T) {
			top := disk(t, c.kind, c.mkfsFlag)
			dir := sharedIn(t, top)
			backed := privateTable(memory) + byDir("backing", memory, top)
			run(t, other.Command("sh", "-c", "cd "+dir+"; "+c.fill), "")
			for _, table := range []string{privateTable(dir), backed} {
				testbed.Configure(t, auditTable+table)
				refusedEverywhere(t, "has no room for a user's files")
				equal(t, lastRecord(t).Fault, record.NodeFault)
				equal(t, lastRecord(t).OneUser, false)
			}
			asRoot(t, "find "+dir+" -mindepth 1 -delete")
			inJob(t, "mktemp -p "+memory)
		})
	}
}

// Btrfs counts a removed file's space as free only some time later.
func TestJobThatFilledTheDiskAndEndedRefusesNoOther(t *testing.T) {
	ours(t)
	site(t)
	dir, input := sharedFolder(t), request(t)
	for _, kind := range []string{"xfs", "btrfs"} {
		testbed.Configure(t, privateTable(dir)+byDir("backing", dir, disk(t, kind)))
		fill := "cd " + dir + "; for f in a b c; do cat /dev/zero > $f; sync $f; done"
		contains(t, run(t, shell(fill), input).Stderr, "No space left")
		equal(t, run(t, shell("echo "+kind+" > "+dir+"/f; cat "+dir+"/f"), input).OK(t), kind+"\n")
	}
}

func TestDoctorFindsABackingWhoseDiskIsNotMounted(t *testing.T) {
	ours(t)
	site(t)
	dir, point := sharedFolder(t), disk(t, "ext4")+"/nv me"
	must(t, os.MkdirAll(point+"/imp", 0o700))
	write(t, "/etc/fstab", "LABEL=nvme "+strings.ReplaceAll(point, " ", `\040`)+"/ xfs nofail 0 0\n", 0o644)
	t.Cleanup(func() { os.Remove("/etc/fstab") })
	testbed.Configure(t, privateTable(dir)+byDir("backing", dir, point+"/imp"))
	contains(t, privateFindings(t), "fault: private folder "+dir, "/etc/fstab has a disk for "+point+", which is not mounted")
	must(t, unix.Mount(point, point, "", unix.MS_BIND, ""))
	lacks(t, privateFindings(t), "fault")
}

// emptyFolderCleaners are run with the node's folder as $0. PEER_TMPREAPER names a tmpreaper.
func emptyFolderCleaners() []string {
	cleaners := []string{
		"find $0 -mindepth 1 -type d -empty -delete",
		"find $0 -mindepth 1 -empty -delete",
		"find $0 -type f ! -newermt tomorrow -delete; find $0 -mindepth 1 -type d -empty -delete",
	}
	if path := os.Getenv("PEER_TMPREAPER"); path != "" { // with the options of Debian's daily job
		cleaners = append(cleaners, "sleep 2; "+path+" --delay=0 --mtime-dir --symlinks 1s --ctime $0/.; sleep 2; "+path+" --delay=0 --mtime-dir --symlinks 1s --ctime $0/.")
	}
	return cleaners
}

func TestCleanersDoNotReachAJobsFiles(t *testing.T) {
	ours(t)
	site(t)
	memory, top, backed, backing := sharedFolder(t), disk(t, "ext4"), sharedDisk(t), disk(t, "ext4")
	sheltered := sharedIn(t, top)
	dirs := []string{memory, sheltered, backed}
	testbed.Configure(t, auditTable+privateTable(dirs...)+byDir("backing", backed, backing))
	each := "for d in " + strings.Join(dirs, " ") + "; do "
	idle := start(t, shell(greet+"; cat; "+each+"ls -A $d; mktemp -p $d >/dev/null || exit; done"))
	busy := start(t, shell(each+"echo mine > $d/f; done; "+greet+"; cat; "+each+"cat $d/f; done"))
	equal(t, fmt.Sprint(len(held(top+"/.imp-private")), len(held(backing))), "2 2")
	for _, cleaner := range append(emptyFolderCleaners(), "find $0 -mindepth 1 -maxdepth 1 ! -user alice -exec rm -rf {} +", "rm -rf $0/*", "find $0 -xdev -uid 61002 -delete") {
		for _, dir := range dirs {
			run(t, testbed.Root.Command("sh", "-euc", cleaner, dir), "").OK(t)
		}
	}
	idle.stdin.Close()
	busy.stdin.Close()
	equal(t, idle.result().OK(t)+busy.result().OK(t), "mine\nmine\nmine\n")
	equal(t, len(held(top+"/.imp-private"))+len(held(backing)), 0)
	equal(t, records(t)[0].PrivateBacking[backed], backing)
	equal(t, inJob(t, "stat -c %d "+sheltered+" "+backed), asRoot(t, "stat -c %d "+top+" "+backing))
	lacks(t, diagnosis(t, testbed.Root.Command(testbed.Client), "private"), "fault", "stored inside")
}

// The kernel would take the job's mount away with the node's folder.
func TestCleanerDoesNotFindTheNodesFolderEmpty(t *testing.T) {
	ours(t)
	site(t)
	sheltered, backed := sharedIn(t, disk(t, "ext4")), sharedIn(t, disk(t, "ext4"))
	testbed.Configure(t, privateTable(sheltered, backed)+byDir("backing", backed, disk(t, "ext4")))
	each := "for d in " + sheltered + " " + backed + "; do "
	j := start(t, shell(each+"echo mine > $d/f; done; "+greet+"; cat; "+each+"cat $d/f; done"))
	asRoot(t, each+"find $d -type d -empty -delete; find $d -empty -delete; done")
	j.stdin.Close()
	equal(t, j.result().OK(t)+asRoot(t, each+"ls -A $d; done"), "mine\nmine\n")

	j = start(t, shell(greet+"; exec cat"))
	signal(t, j.monitor, syscall.SIGKILL)
	ends(t, j.shell)
	eventually(t, "a sweep has left nothing", func() bool { sweeps(t); return asRoot(t, each+"ls -A $d; done") == "" })
}

func TestPrivateFolderOnHugetlbfs(t *testing.T) {
	ours(t)
	site(t)
	dir := mountPoint(t)
	if err := unix.Mount("hugetlbfs", dir, "hugetlbfs", 0, "mode=1777"); err != nil {
		t.Skip("this kernel has no hugetlbfs: ", err)
	}
	testbed.Configure(t, privateTable(dir))
	equal(t, inJob(t, "cd "+dir+"; touch f; ls")+asRoot(t, "ls -A "+dir), "f\n")
}

// ramfs stores no labels, like NFS 3.
func TestLabelThatDecidesNothingRefusesNothing(t *testing.T) {
	ours(t)
	if _, err := os.Stat("/sys/fs/selinux/enforce"); err == nil {
		t.Skip("SELinux is on")
	}
	site(t)
	dir, backing := sharedDisk(t), mountPoint(t)
	must(t, unix.Mount("ramfs", backing, "ramfs", 0, "mode=700"))
	must(t, unix.Setxattr(dir, "security.selinux", []byte("system_u:object_r:tmp_t:s0\x00"), 0))
	testbed.Configure(t, privateTable(dir)+byDir("backing", dir, backing))
	equal(t, inJob(t, "stat -f -c %T "+dir), "ramfs\n")
}

func TestFolderThatCleanersWalkSurvivesWhileEmpty(t *testing.T) {
	ours(t)
	site(t)
	belowShared := sharedIn(t, sharedDisk(t))
	taken := disk(t, "ext4")
	asRoot(t, "ln -s /etc "+taken+"/.imp-private")
	quota := sharedIn(t, disk(t, "xfs"))
	asRoot(t, "chattr -p 7 +P "+quota)
	subvolume := disk(t, "btrfs") + "/tmp"
	asRoot(t, "btrfs subvolume create "+subvolume+"; chmod 1777 "+subvolume)
	dirs := []string{sharedDisk(t), belowShared, sharedIn(t, taken), quota, subvolume}
	testbed.Configure(t, auditTable+privateTable(dirs...))
	j := start(t, shell(greet+"; cat; for d in "+strings.Join(dirs, " ")+"; do ls $d; mktemp -p $d >/dev/null || exit; done"))
	found := diagnosis(t, testbed.Root.Command(testbed.Client), "private")
	for _, dir := range dirs {
		for _, cleaner := range emptyFolderCleaners() {
			run(t, testbed.Root.Command("sh", "-euc", cleaner, dir), "").OK(t)
		}
		equal(t, len(held(dir)), 1)
		contains(t, found, "warning: the jobs' files of "+dir+" are stored inside it")
	}
	j.stdin.Close()
	equal(t, fmt.Sprint(j.result().OK(t), j.stderr(), *lastRecord(t).Left), "0")
	contains(t, run(t, testbed.Root.Command(testbed.Client, "doctor"), "").Stdout, "exec.private.backing")
}

func TestBackingLosesNoRestriction(t *testing.T) {
	ours(t)
	site(t)
	dir, backing := sharedFolder(t), disk(t, "ext4")
	testbed.Configure(t, privateTable(dir)+byDir("backing", dir, backing))
	for _, c := range []struct{ nodes, backings, want string }{
		{"nosuid,nodev,noexec", "suid,dev,exec,relatime", "ext4 rw,nosuid,nodev,noexec,relatime"},
		{"suid,dev,noexec", "nosuid,dev,exec,noatime", "ext4 rw,nosuid,noexec,noatime"},
		{"suid,dev,exec", "suid,nodev,exec,noatime", "ext4 rw,nodev,noatime"},
		{"ro,suid,dev,exec", "suid,dev,exec,noatime", "ext4 ro,noatime"},
	} {
		asRoot(t, "mount -o remount,bind,"+c.nodes+" "+dir+"; mount -o remount,bind,"+c.backings+" "+backing)
		before := read("/proc/self/mountinfo")
		contains(t, inJob(t, mountOf(dir)), c.want)
		equal(t, read("/proc/self/mountinfo"), before)
	}
	contains(t, diagnosis(t, testbed.Root.Command(testbed.Client), "private"), "warning: "+dir+" is read-only")
	if unix.Mount("", dir, "", unix.MS_REMOUNT|unix.MS_BIND|unix.MS_NOSYMFOLLOW, "") == nil && strings.Contains(asRoot(t, mountOf(dir)), "nosymfollow") {
		contains(t, inJob(t, mountOf(dir)), "nosymfollow")
	}
}

func TestBackingThatCannotServeIsNamed(t *testing.T) {
	ours(t)
	site(t)
	dir, top := sharedFolder(t), disk(t, "ext4")
	asRoot(t, "cd "+top+"; mkdir -m 777 open; install -d -o bob bobs; touch file; mkdir "+dir+"/in; ln -s "+dir+"/in link")
	for name, cause := range map[string]string{
		"missing": "no such file", "open": "bad file permissions", "bobs": "insecure file ownership", "file": "not a directory", "link": "lies in the private folder " + dir,
	} {
		testbed.Configure(t, privateTable(dir)+byDir("backing", dir, top+"/"+name))
		refusedEverywhere(t, "private folder "+dir+": backing", cause)
	}
}

func TestPrivateFolderHasExactlyTheNodesAccess(t *testing.T) {
	ours(t)
	site(t)
	const label = "system_u:object_r:tmp_t:s0"
	backing, top := disk(t, "ext4"), disk(t, "ext4")
	memory, inside, sheltered, backed := sharedFolder(t), sharedDisk(t), sharedIn(t, top), sharedFolder(t)
	asRoot(t, "mkdir -m 700 "+top+"/.imp-private; chmod g+s "+backing+"; setfacl -d -m u:alice:--- "+backing+" "+top+"/.imp-private")
	for _, dir := range []string{memory, inside, sheltered, backed} {
		testbed.Configure(t, privateTable(memory, inside, sheltered, backed)+byDir("backing", backed, backing))
		look := "cd " + dir + "; stat -c '%a %u %g' .; getfacl -c .; touch f 2>&1 && getfacl -c f && rm f; true"
		for _, acl := range []string{"-b", "-d -m g:staff1:r-x", "-m u:alice:r-x", "-k", "-b"} {
			asRoot(t, "setfacl "+acl+" "+dir)
			nodes := run(t, guest.Command("sh", "-c", look), "").OK(t)
			equal(t, strings.Contains(nodes, "Permission denied"), acl == "-m u:alice:r-x" || acl == "-k")
			equal(t, inJob(t, look), nodes)
		}
		must(t, unix.Setxattr(dir, "security.selinux", []byte(label+"\x00"), 0))
		j := start(t, shell(greet+"; cat"))
		got := make([]byte, 100)
		n, err := unix.Getxattr(fmt.Sprint("/proc/", j.shell, "/root", dir), "security.selinux", got)
		must(t, err)
		equal(t, string(got[:n]), label+"\x00")
		signal(t, j.front, syscall.SIGUSR1)
		j.wait()
	}
}

func TestNestingIsJudgedOnResolvedPaths(t *testing.T) {
	ours(t)
	site(t)
	tmp, links, elsewhere := sharedFolder(t), testbed.TempDir(t), sharedFolder(t)
	asRoot(t, fmt.Sprintf("cd %s; mkdir -m 1777 %s/var; ln -s %[2]s/var vartmp; ln -s %[2]s tmp; ln -s %s %[2]s/out; ln -s %[2]s/out through; ln -s / root",
		links, tmp, elsewhere))
	asRoot(t, "ln -sfn ../../.."+tmp+"/var/../var "+links+"/dots")
	for inner, outer := range map[string]string{links + "/vartmp": tmp, tmp + "/var": links + "/tmp", links + "/through": tmp, links + "/dots": tmp} {
		for _, dirs := range [][]string{{inner, outer}, {outer, inner}} {
			testbed.Configure(t, privateTable(dirs...))
			refusedEverywhere(t, "private folder "+inner, "lies in the private folder "+outer)
		}
	}
	testbed.Configure(t, "[exec]\nallowed-shells = ['"+links+"/vartmp/shell']\n"+privateTable(tmp))
	contains(t, diagnosis(t, testbed.Root.Command(testbed.Client), "private"), "fault: the shell "+links+"/vartmp/shell is in the private folder")
	testbed.Configure(t, privateTable(links+"/root"))
	refusedEverywhere(t, "link to /")
	testbed.Configure(t, privateTable(tmp, links+"/tmp")+byDir("size", tmp, "8M"))
	refusedEverywhere(t, "same folder as "+tmp)
}

func TestMountBelowAPrivateFolderIsHidden(t *testing.T) {
	ours(t)
	site(t)
	for _, dir := range []string{sharedFolder(t), sharedDisk(t)} {
		asRoot(t, "mkdir "+dir+"/below; mount -t tmpfs tmpfs "+dir+"/below; touch "+dir+"/below/kept")
		testbed.Configure(t, privateTable(dir))
		equal(t, inJob(t, "ls "+dir)+asRoot(t, "ls "+dir+"/below"), "kept\n")
	}
}

func TestPrivateFoldersInsidePAMNamespace(t *testing.T) {
	ours(t)
	top, backed, backing := disk(t, "ext4"), sharedFolder(t), disk(t, "ext4")
	dir, memory := sharedIn(t, top), sharedDisk(t)
	asRoot(t, "mkdir -m 0 "+top+"/instances")
	write(t, "/etc/security/namespace.conf", dir+" "+top+"/instances/ user:noinit root\n"+memory+" none tmpfs:noinit:mntopts=size=2m root\n", 0o644)
	withPAM(t, "session required pam_namespace.so")
	testbed.Configure(t, auditTable+privateTable(dir, memory, backed)+byDir("backing", backed, backing)+"ipc = true")
	each := "for d in " + dir + " " + memory + " " + backed + "; do "
	j := start(t, shell(each+"printf a > $d/f; done; "+greet+"; cat"))
	equal(t, fmt.Sprint(len(held(top+"/instances/alice")), len(held(backing))), "1 1")
	contains(t, inJob(t, each+"[ ! -e $d/f ] || exit; done; "+mountOf(memory)), "size=2048k")
	j.stdin.Close()
	equal(t, fmt.Sprint(j.result().OK(t), j.stderr(), *lastRecord(t).Left, held(top+"/instances/alice"), held(backing)), "3 [] []")
}

// The process that mounts the folder is stopped, while a cleaner removes the folder and a user takes its name.
func TestFolderThatIsReplacedDuringTheLaunchIsNotUsed(t *testing.T) {
	ours(t)
	dir, elsewhere := sharedDisk(t), testbed.TempDir(t)
	write(t, elsewhere+"/files/file", "", 0o644)
	site(t)
	testbed.Configure(t, privateTable(dir))
	j := begin(t, shell("ls "+dir))
	j.findMonitor()
	starter := 0
	for _, p := range processes() {
		if p.parent == j.monitor {
			starter = p.pid
		}
	}
	equal(t, starter > 0, true)
	must(t, syscall.Kill(starter, syscall.SIGSTOP))
	fmt.Fprint(j.stdin, request(t))
	j.stdin.Close()
	eventually(t, "the folder is made", func() bool { return held(dir) != nil && read(held(dir)[0]+"/files/.imp-keep") != "" })
	outlasts(t, j.monitor)
	outer := held(dir)[0]
	must(t, os.RemoveAll(outer))
	run(t, other.Command("ln", "-s", elsewhere, outer), "").OK(t)
	must(t, syscall.Kill(starter, syscall.SIGCONT))
	r := j.result()
	equal(t, fmt.Sprint(r.Status.ExitStatus(), r.Stdout), "1")
	contains(t, r.Stderr, "private folder "+dir+": something removed")
}
