package doctor

import (
	"cmp"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"golang.org/x/sys/unix"

	"imp/internal/doctor/asuser"
	"imp/internal/node/account"
	"imp/internal/node/trust"
)

// anyGuest stands for every user who may submit a job.
var anyGuest = asuser.Nobody

// obstacle returns path, or a folder above it, if the kernel keeps user from using path in that way (unix.R_OK,
// W_OK or X_OK). Otherwise it returns "". Without root, it can answer only for this process's user and for anyGuest.
func obstacle(user account.User, path string, access uint32) string {
	denies := func(path string, access uint32) bool { return asuser.Access(user, path, access) == unix.EACCES }
	if !canActAs(user) || !denies(path, access) {
		return ""
	}
	resolved, _ := filepath.EvalSymlinks(path)
	for _, route := range []string{path, resolved} {
		for i, c := range route {
			if c == '/' && i > 0 && denies(route[:i], unix.X_OK) {
				return route[:i]
			}
		}
	}
	return cmp.Or(resolved, path)
}

func canActAs(user account.User) bool {
	return os.Geteuid() == 0 || user.UID == uint32(os.Geteuid()) || user == anyGuest
}

func hasACL(path string) bool {
	size, _ := unix.Getxattr(path, "system.posix_acl_access", nil)
	return size > 0
}

// rootsFile returns nil if path is a file that only root can change, as is every link to it.
func rootsFile(path string) error {
	fd, err := trust.Root.OpenFile(path, unix.O_PATH)
	if err == nil {
		unix.Close(fd)
	}
	return err
}

// rootsFolder returns what the monitor would say of a folder for its records.
func rootsFolder(path string) error {
	fd, err := trust.Root.OpenDir(path)
	if err == nil {
		unix.Close(fd)
	}
	return err
}

func isExecutable(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.Mode()&0o111 != 0
}

func isSetuid(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.Mode()&os.ModeSetuid != 0
}

func mountedWith(path string, flag int64) bool {
	var fs unix.Statfs_t
	return unix.Statfs(path, &fs) == nil && int64(fs.Flags)&flag != 0
}

// mountPoint returns where the file system that holds path is mounted.
func mountPoint(path string) string {
	mountOf := func(path string) [3]uint64 {
		var st unix.Statx_t
		unix.Statx(unix.AT_FDCWD, path, 0, unix.STATX_MNT_ID, &st)
		return [3]uint64{st.Mnt_id, uint64(st.Dev_major), uint64(st.Dev_minor)} // older kernels give only the device
	}
	if resolved, err := filepath.EvalSymlinks(path); err == nil {
		path = resolved
	}
	for path != filepath.Dir(path) && mountOf(filepath.Dir(path)) == mountOf(path) {
		path = filepath.Dir(path)
	}
	return path
}

var plainWord = regexp.MustCompile(`^[-+,./:@\w]+$`)

// quoted makes one word of text, for a command that will be pasted into root's shell.
func quoted(text string) string {
	if plainWord.MatchString(text) {
		return text
	}
	return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'"
}
