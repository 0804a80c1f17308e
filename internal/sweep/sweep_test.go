package sweep

import (
	"maps"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"imp/internal/node"
	"imp/internal/node/private"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestOnlyThisHostsNameCounts(t *testing.T) {
	host := node.Name()
	for name, want := range map[string]bool{
		"imp-job-1-aa@" + host: true, "imp-job-1-aa@gpu-" + host: false, "imp-job-1-aa@n@" + host: false,
		"imp-job-1-aa@" + host + "0": false, "imp-job-" + host: false,
	} {
		if isThisNodes(name) != want {
			t.Errorf("%s: want %v", name, want)
		}
	}
}

func TestMountsShowWhichFoldersAreUsed(t *testing.T) {
	const mountinfo = `1 0 8:1 /.imp-private/imp-job-bound@n\0401/files /tmp rw - ext4 /dev/sda1 rw
2 0 0:9 / /var/tmp rw - nfs server:/x/imp-job-nfs@n1/files rw
3 0 0:8 / /nvme/imp-job-point@n1/files/m rw - tmpfs tmpfs rw
4 0 8:1 /imp-job-longer2@n1/files /a rw - ext4 /dev/sda1 rw
`
	search := userSearch{wanted: map[string]bool{}, users: map[string]string{}}
	for _, id := range []string{"bound", "nfs", "point", "longer", "absent"} {
		search.wanted[private.Prefix+id] = true
	}
	long := "5 0 0:7 / /" + strings.Repeat("x", 1<<20) + " rw - tmpfs tmpfs rw\n"
	must(t, search.checkMounts("7", strings.NewReader(long+mountinfo)))
	if want := map[string]string{"imp-job-bound": "7", "imp-job-nfs": "7"}; !maps.Equal(search.users, want) {
		t.Errorf("got %v", search.users)
	}
}

func TestMonitorIsKnownByItsLock(t *testing.T) {
	path := t.TempDir()
	open := func() int {
		fd, err := unix.Open(path, unix.O_RDONLY|unix.O_CLOEXEC, 0)
		must(t, err)
		return fd
	}
	expect := func(when string, age time.Duration, want error) {
		t.Helper()
		folder := &private.JobFolder{FD: open()}
		defer unix.Close(folder.FD)
		if err := checkNoMonitor(folder, time.Now().Add(-age)); err != want {
			t.Errorf("%s: got %v, want %v", when, err, want)
		}
	}
	expect("new and empty", 0, unix.EWOULDBLOCK)
	expect("old and empty", 2*time.Hour, nil)
	expect("empty, after the clock was set back", -48*time.Hour, nil)
	monitor := open()
	must(t, unix.Flock(monitor, unix.LOCK_EX|unix.LOCK_NB))
	must(t, os.Mkdir(path+"/files", 0o700))
	expect("locked", 2*time.Hour, unix.EWOULDBLOCK)
	unix.Close(monitor)
	expect("no longer locked", 0, nil)
}

func TestFoldersInRecords(t *testing.T) {
	const trail = `ut short","private":["/cut"]}
{"v":1,"event":"start","private":["/tmp","/dev/shm"],"private_backing":{"/tmp":"/nvme/imp"}}
{"v":1,"event":"start","args":["\"private\":[\"/users\"]"],"private":["/tmp","relative"]}
`
	if got := foldersInRecords([]byte(trail)); !slices.Equal(got, []string{"/dev/shm", "/nvme/imp", "/tmp"}) {
		t.Errorf("got %q", got)
	}
}

func TestInstancePatterns(t *testing.T) {
	const conf = `#/tmp /commented/ user
/tmp	/tmp-inst/	level	root,adm # why
"/var/tmp" "/inst/$USER/t-" user
$HOME $HOME/$USER.inst/ level
/dev/shm none tmpfs
`
	if got := instancePatterns(conf); !slices.Equal(got, []string{"/tmp-inst/*", "/inst/*/t-*"}) {
		t.Errorf("got %q", got)
	}
}

func TestMountAbove(t *testing.T) {
	mounts := []private.Mount{{Point: "/var"}, {Point: "/var/t"}}
	for dir, want := range map[string]string{"/var/tmp": "/var", "/var/t": "/var/t", "/tmp": "/"} {
		if got := mountAbove(mounts, dir); got != want {
			t.Errorf("%s: got %s, want %s", dir, got, want)
		}
	}
}
