package private

import (
	"errors"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

const mountinfo = `250 1 8:1 / / rw,relatime shared:1 - ext4 /dev/sda1 rw
25 250 0:30 / /a\040b\134040 rw,nosuid,noexec shared:2 - tmpfs the\040node rw,sync,size=3072k,mpol=prefer (many):0
26 250 0:31 / /cut
`

func TestFindMount(t *testing.T) {
	m, found := findMount(mountinfo, "25")
	equal(t, "found", found, true)
	equal(t, "point", m.Point, `/a b\040`)
	equal(t, "source", m.source, "the node")
	equal(t, "flags", m.Flags, unix.MS_NOSUID|unix.MS_NOEXEC|unix.MS_STRICTATIME|unix.MS_SYNCHRONOUS)
	equal(t, "options", strings.Join(m.options, ","), "size=3072k,mpol=prefer (many):0")
	for _, id := range []string{"2", "26", "1"} {
		_, found := findMount(mountinfo, id)
		equal(t, "found "+id, found, false)
	}
}

func TestTmpfsTakesTheFoldersOwnerAndTheJobsSize(t *testing.T) {
	dir := &Dir{Path: "/tmp", stat: unix.Stat_t{Mode: unix.S_IFDIR | 0o1770, Gid: 7}}
	dir.Mount = Mount{Flags: unix.MS_NODEV, options: []string{"size=1g", "mode=755", "uid=100000", "huge=always"}}
	m := (&Folder{Node: dir, size: "50%"}).tmpfsMount()
	equal(t, "options", m.Options, "size=1g,huge=always,mode=1770,uid=0,gid=7,size=50%")
	equal(t, "flags", m.Flags, unix.MS_NODEV)
}

func TestBindKeepsTheRestrictionsOfBothMounts(t *testing.T) {
	f := Folder{
		Node:  &Dir{Mount: Mount{Flags: unix.MS_NOEXEC | unix.MS_NOATIME}},
		Store: &Dir{Mount: Mount{Flags: unix.MS_NOSUID}},
		files: &JobFolder{},
	}
	equal(t, "flags", f.bindMounts()[1].Flags, unix.MS_REMOUNT|unix.MS_BIND|unix.MS_NOEXEC|unix.MS_NOSUID)
	f.Store.Mount.Flags |= unix.MS_NOEXEC
	equal(t, "mounts, if the store has them all", len(f.bindMounts()), 1)
}

func TestRoomForUser(t *testing.T) {
	for name, c := range map[string]struct {
		fs   unix.Statfs_t
		want bool
	}{
		"just enough":          {unix.Statfs_t{Frsize: 4096, Blocks: 9000, Bavail: 256, Files: 99, Ffree: 16}, true},
		"only root's blocks":   {unix.Statfs_t{Frsize: 4096, Blocks: 9000, Bfree: 450, Files: 99, Ffree: 50}, false},
		"a few blocks":         {unix.Statfs_t{Frsize: 4096, Blocks: 9000, Bavail: 20, Files: 99, Ffree: 50}, false},
		"a few inodes":         {unix.Statfs_t{Frsize: 4096, Blocks: 9000, Bavail: 8000, Files: 99, Ffree: 3}, false},
		"no count of inodes":   {unix.Statfs_t{Frsize: 4096, Blocks: 9000, Bavail: 8000}, true},
		"no counts at all":     {unix.Statfs_t{}, true},
		"huge blocks, none":    {unix.Statfs_t{Frsize: 4 << 20, Blocks: 9000}, false},
		"huge blocks, one":     {unix.Statfs_t{Frsize: 4 << 20, Blocks: 9000, Bavail: 1}, true},
		"huge pages of others": {unix.Statfs_t{Type: unix.HUGETLBFS_MAGIC, Frsize: 65536, Blocks: 10}, true},
	} {
		equal(t, name, hasRoomForUser(&c.fs), c.want)
	}
}

func TestKiBOfASize(t *testing.T) {
	const disk = 1 << 40
	for size, want := range map[string]uint64{
		"1K": 1, "8m": 8 << 10, "16G": 16 << 20, "1048576T": 1 << 50, "25%": 1 << 28, "100%": 1 << 30,
	} {
		equal(t, size, kibOf(size, disk), want)
	}
}

func TestFolderAboveIsTheUppermost(t *testing.T) {
	var plan Plan
	for _, path := range []string{"/tmp/a", "/tmp", "/tmp/a/b"} {
		plan.Folders = append(plan.Folders, &Folder{Node: &Dir{Path: path}})
	}
	equal(t, "/tmp/a/b/c", plan.folderAbove("/tmp/a/b/c"), plan.Folders[1])
	equal(t, "/tmpfs", plan.folderAbove("/tmpfs"), nil)
}

func TestOnlyAFolderThatCouldLookEmptyIsPinned(t *testing.T) {
	plain, point, store := &Dir{Path: "/tmp"}, &Dir{Path: "/tmp", Mount: Mount{Point: "/tmp"}}, &Dir{}
	equal(t, "stored elsewhere", (&Folder{Node: plain, Store: store}).needsPin(), true)
	equal(t, "stored inside", (&Folder{Node: plain, Store: plain}).needsPin(), false)
	equal(t, "in memory", (&Folder{Node: plain}).needsPin(), false)
	equal(t, "a mount point", (&Folder{Node: point, Store: store}).needsPin(), false)
}

func openForTest(t *testing.T, path string) *JobFolder {
	fd, err := unix.Open(path, asFolder, 0)
	must(t, err)
	id, err := mountID(fd)
	must(t, err)
	return &JobFolder{FD: fd, Path: path, mountID: id, store: &Dir{}}
}

func TestRemoveCountsEachFileOnceAndFollowsNoLink(t *testing.T) {
	store := t.TempDir()
	deep := store + "/job" + strings.Repeat("/d", 2*maxDepth)
	must(t, os.MkdirAll(deep, 0o700))
	must(t, os.WriteFile(store+"/outside", []byte("kept"), 0o600))
	must(t, os.WriteFile(deep+"/f", []byte("abc"), 0o600))
	must(t, os.Link(deep+"/f", store+"/job/again"))
	must(t, os.Symlink(store, store+"/job/link"))
	must(t, os.WriteFile(store+"/job/holes", nil, 0o600))
	must(t, os.Truncate(store+"/job/holes", 1<<30))

	bytes, err := openForTest(t, store+"/job").Remove()
	must(t, err)
	equal(t, "bytes", bytes, 3)
	left, err := os.ReadDir(store)
	must(t, err)
	equal(t, "entries left", len(left), 1)
	equal(t, "what is left", left[0].Name(), "outside")
}

func TestRemoveOfAFolderThatACleanerTook(t *testing.T) {
	path := t.TempDir()
	j := openForTest(t, path)
	must(t, os.Remove(path))
	_, err := j.Remove()
	must(t, err)
}

func TestOpenOnMountEntersNoOtherMount(t *testing.T) {
	root := openForTest(t, "/")
	defer unix.Close(root.FD)
	_, err := openOnMount(root.FD, "proc", root.mountID)
	equal(t, "busy", errors.Is(err, unix.EBUSY), true)
}

func TestFolderOfTheNodesIsNotTakenForANewTmpfs(t *testing.T) {
	j := openForTest(t, t.TempDir())
	defer unix.Close(j.FD)
	same, other := &Folder{Node: &Dir{}}, &Folder{Node: &Dir{}}
	must(t, unix.Fstat(j.FD, &same.Node.stat))
	must(t, other.checkIsNew(j.FD))
	equal(t, "on the node's device", same.checkIsNew(j.FD) != nil, true)
	must(t, os.WriteFile(j.Path+"/f", nil, 0o600))
	equal(t, "not empty", other.checkIsNew(j.FD) != nil, true)
}
