package doctor

import (
	"errors"
	"io/fs"
	"net"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"imp/internal/doctor/checklist"
	"imp/internal/monitor/once"
	"imp/internal/node/trust"
)

// auditGroup may read the trail. systemd/imp.sysusers makes it.
const auditGroup = "imp-audit"

func (e *exam) checkAudit() {
	c, path := e.Check("audit"), e.config.Audit.Path
	if path == "" {
		c.Add(warning, "launches are recorded in the system log alone").
			Hint(`in %s, under [audit], set path = "/var/log/imp/audit.jsonl"`, e.origin("audit"))
		return
	}
	dir, failure := filepath.Dir(path), fault
	if e.config.Audit.Warn {
		failure = warning
	}
	if isMissing(c, dir, failure) || !checkRecordFolder(c, dir, failure) {
		c.Conclude("the first launch will make %s", dir)
		return
	}
	flags := unix.O_PATH
	if os.Geteuid() == 0 {
		flags = unix.O_RDWR | unix.O_APPEND // as the monitor opens it
	}
	if folder, err := trust.Root.OpenDir(dir); err == nil {
		defer unix.Close(folder)
		fd, err := trust.Root.OpenIn(folder, filepath.Base(path), path, flags|unix.O_NOFOLLOW)
		if !errors.Is(err, fs.ErrNotExist) && passesTrust(c, "", err, "move it away; the next launch makes a new one") {
			unix.Close(fd)
			if obstacle(anyGuest, path, unix.R_OK) == "" && !hasACL(path) && !hasACL(dir) {
				c.Add(warning, "every user can read %s", path).Hint("chmod o-r %s", quoted(path))
			}
		}
	}
	c.Conclude("launches are recorded in %s", path)
}

// checkJournal connects as the monitor does, and sends nothing.
func (e *exam) checkJournal() {
	c := e.Check("journal")
	for _, path := range []string{"/run/systemd/journal/socket", "/dev/log"} {
		socket, err := net.Dial("unixgram", path)
		if err == nil {
			socket.Close()
			c.Add(ok, "launches and refusals are sent to %s", path)
			return
		} else if errors.Is(err, fs.ErrPermission) && os.Geteuid() != 0 {
			c.Add(skipped, "%v", err).Hint(needsRoot)
			return
		}
	}
	lost := "some refusals are kept nowhere, such as that of a caller who is not in allowed-users"
	if e.knows("audit") && e.config.Audit.Path == "" {
		lost = "no launch or refusal is kept anywhere"
	}
	c.Add(warning, "this node has neither journal nor syslog, so %s", lost).
		Hint("start systemd-journald or a syslog daemon; in a container, mount the host's /dev/log")
}

func (e *exam) checkOnceFolder() {
	c := e.Check("once")
	if isMissing(c, once.Dir, fault) {
		c.Conclude("the first launch that needs %s will make it", once.Dir)
	} else if checkRecordFolder(c, once.Dir, fault) {
		c.Conclude("requests that may launch once are remembered in %s", once.Dir)
	}
}

// isMissing also checks that the monitor can make dir, if it is.
func isMissing(c checklist.Check, dir string, failure checklist.Status) bool {
	above := dir
	for _, err := os.Lstat(above); errors.Is(err, fs.ErrNotExist); _, err = os.Lstat(above) {
		above = filepath.Dir(above)
	}
	if above != dir {
		hasRoom(c, above, failure)
	}
	return above != dir
}

// checkRecordFolder reports whether the monitor could write in dir.
func checkRecordFolder(c checklist.Check, dir string, failure checklist.Status) bool {
	err := rootsFolder(dir)
	if _, hidden := os.Stat(dir); hidden == nil && errors.Is(err, fs.ErrPermission) && os.Geteuid() != 0 {
		err = nil // its owner and mode passed; only listing it is denied to us
	}
	return passesTrust(c, "", err, "rm "+quoted(dir)) && hasRoom(c, dir, failure)
}

func hasRoom(c checklist.Check, dir string, failure checklist.Status) bool {
	const littleRoom = 64 << 20
	var space unix.Statfs_t
	if !c.Passes(unix.Statfs(dir, &space), "") {
		return false
	}
	switch free := uint64(space.Bfree) * uint64(space.Bsize); {
	case mountedWith(dir, unix.ST_RDONLY):
		c.Add(failure, "%s is on a read-only mount", dir).Hint("mount -o remount,rw %s", quoted(mountPoint(dir)))
		return false
	case space.Blocks > 0 && free == 0 || space.Files > 0 && space.Ffree == 0:
		c.Add(failure, "%s is full, so launches cannot be recorded there", dir).
			Hint("free space on %s", mountPoint(dir))
		return false
	case space.Blocks > 0 && free < littleRoom:
		c.Add(warning, "%s has only %d KiB free", dir, free>>10).Hint("free space on %s", mountPoint(dir))
	}
	return true
}
