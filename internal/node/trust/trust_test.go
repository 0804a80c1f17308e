package trust

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

var self = Owner(os.Geteuid())

// A layout is made by a script, in a folder that has a/b/file.
type layout struct{ script, path, fault string }

func (l layout) check(t *testing.T, open func(path string) (int, error)) {
	t.Helper()
	dir, err := filepath.EvalSymlinks(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	t.Chdir(dir)
	if output, err := exec.Command("sh", "-ec", "umask 022; chmod 755 . ..; mkdir -p a/b; echo text > a/b/file; "+l.script).CombinedOutput(); err != nil {
		t.Fatalf("%s: %v: %s", l.script, err, output)
	}
	for _, path := range []string{dir + "/" + l.path, l.path} {
		before := openDescriptors(t)
		fd, err := open(path)
		if err == nil {
			if wanted, opened := stat(t, path), stat(t, fmt.Sprint("/proc/self/fd/", fd)); !os.SameFile(wanted, opened) {
				t.Errorf("%s: %s opened another file", l.script, path)
			}
			unix.Close(fd)
		}
		if (err == nil) != (l.fault == "") || err != nil && !strings.Contains(err.Error(), l.fault) {
			t.Errorf("%s: %s gave %v, want %q", l.script, path, err, l.fault)
		}
		if after := openDescriptors(t); after != before {
			t.Errorf("%s: %d descriptors were open, and now %d", l.script, before, after)
		}
	}
}

func stat(t *testing.T, path string) os.FileInfo {
	t.Helper()
	info, err := os.Stat(path)
	if err != nil {
		t.Fatal(err)
	}
	return info
}

func openDescriptors(t *testing.T) int {
	t.Helper()
	entries, err := os.ReadDir("/proc/self/fd")
	if err != nil {
		t.Fatal(err)
	}
	return len(entries)
}

func TestOpenFile(t *testing.T) {
	for _, l := range []layout{
		{"", "a/b/file", ""},
		{"", "a//./b/../b/file", ""},
		{"chmod 1777 a a/b", "a/b/file", ""},
		{"ln -s a/b link", "link/file", ""},
		{"ln -s $PWD/a/b link", "link/../b/file", ""},
		{"chmod g+w a/b/file", "a/b/file", "a/b/file has bad file permissions (0664"},
		{"chmod 1646 a/b/file", "a/b/file", "a/b/file has bad file permissions"},
		{"chmod o+w a/b", "a/b/file", "/a/b has bad file permissions"},
		{"chmod g+w a", "a/b/file", "/a has bad file permissions"},
		{"ln -s a/b link; chmod o+w a", "link/file", "/a has bad file permissions"},
		{"mkdir -m 777 open; ln -s ../a/b open/link", "open/link/file", "/open has bad file permissions"},
		{"ln -s file a/b/link", "a/b/link", ""},
		{"mkdir -m 777 open; ln -s ../../open/file a/b/link", "a/b/link", "/open has bad file permissions"},
		{"mkfifo a/b/pipe", "a/b/pipe", "is not a regular file"},
		{"", "a/b", "is not a regular file"},
		{"ln -s loop loop", "loop/file", "too many levels"},
		{"", "a/b/file/more", "not a directory"},
		{"", "a/c/file", "no such file"},
		{"", "a/b/none", "no such file"},
	} {
		for _, flags := range []int{unix.O_RDONLY, unix.O_PATH} {
			l.check(t, func(path string) (int, error) { return self.OpenFile(path, flags) })
		}
	}
}

func TestOpenDir(t *testing.T) {
	for _, l := range []layout{
		{"", "a/b", ""},
		{"chmod 2750 a/b; chmod g+w a", "a/b", ""},
		{"ln -s a/b link", "link", ""},
		{"chmod g+w a/b", "a/b", "a/b has bad file permissions"},
		{"chmod 1777 a/b", "a/b", "a/b has bad file permissions"},
		{"chmod o+w a", "a/b", "/a has bad file permissions"},
		{"", "a/b/file", "not a directory"},
	} {
		l.check(t, self.OpenDir)
	}
}

func TestOwnership(t *testing.T) {
	if self != Root && os.Getenv("CI") != "true" {
		t.Skip("this needs root")
	}
	const stranger = "has insecure file ownership (uid 61002, not root)"
	for _, l := range []layout{
		{"chown 61002 a/b/file", "a/b/file", "a/b/file " + stranger},
		{"chown 61002 a", "a/b/file", "/a " + stranger},
		{"chmod 1777 a; ln -s b a/link; chown -h 61002 a/link", "a/link/file", "/a/link " + stranger},
	} {
		l.check(t, func(path string) (int, error) { return Root.OpenFile(path, unix.O_RDONLY) })
		l.check(t, func(path string) (int, error) { return Owner(61003).OpenFile(path, unix.O_RDONLY) })
		l.fault = ""
		l.check(t, func(path string) (int, error) { return Owner(61002).OpenFile(path, unix.O_RDONLY) })
	}
	layout{"chown 61002 a/b", "a/b", "/a/b " + stranger}.check(t, Root.OpenDir)
}
