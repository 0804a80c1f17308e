package private

import (
	"errors"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"imp/internal/node"
)

// A Mount is a line of mountinfo; see proc(5).
type Mount struct {
	Point, Kind string
	Flags       uintptr // as mount(2) takes them
	id, source  string
	options     []string // of the file system
}

// restrictions are the flags that deny a job something.
const restrictions = unix.MS_RDONLY | unix.MS_NOSUID | unix.MS_NODEV | unix.MS_NOEXEC | unix.MS_NOSYMFOLLOW

func findMount(mountinfo, id string) (m Mount, found bool) {
	for line := range strings.Lines(mountinfo) {
		if strings.HasPrefix(line, id+" ") {
			return ParseMount(line)
		}
	}
	return m, false
}

// ParseMount reads one line of mountinfo.
func ParseMount(line string) (m Mount, ok bool) {
	before, after, _ := strings.Cut(strings.TrimSuffix(line, "\n"), " - ")
	ofMount, ofSystem := strings.Split(before, " "), strings.SplitN(after, " ", 3) // a memory policy can have a space
	if len(ofMount) < 6 || len(ofSystem) < 3 {
		return m, false
	}
	m = Mount{id: ofMount[0], Point: Unescape(ofMount[4]), Kind: ofSystem[0], source: Unescape(ofSystem[1])}
	m.setOptions(strings.Split(ofMount[5], ","), strings.Split(ofSystem[2], ","))
	return m, true
}

func (m *Mount) setOptions(ofMount, ofSystem []string) {
	for _, option := range ofMount {
		flag, _ := flagOf(option) // mount(2) cannot set any other
		m.Flags |= flag
	}
	if !slices.Contains(ofMount, "relatime") && !slices.Contains(ofMount, "noatime") {
		m.Flags |= unix.MS_STRICTATIME
	}
	for _, option := range ofSystem {
		if flag, is := flagOf(option); is {
			m.Flags |= flag
		} else {
			m.options = append(m.options, option)
		}
	}
}

// flagOf knows the words of mountinfo that are no file system's own.
func flagOf(option string) (flag uintptr, known bool) {
	for _, word := range flagWords {
		if word.option == option {
			return word.flag, true
		}
	}
	return 0, false
}

var flagWords = []struct {
	option string
	flag   uintptr
}{
	{"ro", unix.MS_RDONLY}, {"nosuid", unix.MS_NOSUID}, {"nodev", unix.MS_NODEV}, {"noexec", unix.MS_NOEXEC},
	{"nosymfollow", unix.MS_NOSYMFOLLOW}, {"noatime", unix.MS_NOATIME}, {"nodiratime", unix.MS_NODIRATIME},
	{"sync", unix.MS_SYNCHRONOUS}, {"dirsync", unix.MS_DIRSYNC}, {"lazytime", unix.MS_LAZYTIME},
	{"rw", 0}, {"seclabel", 0}, {"mand", 0},
}

// Unescape undoes the kernel's spelling of a path. The backslash must come last.
func Unescape(text string) string {
	for _, pair := range [][2]string{{`\040`, " "}, {`\011`, "\t"}, {`\012`, "\n"}, {`\134`, `\`}} {
		text = strings.ReplaceAll(text, pair[0], pair[1])
	}
	return text
}

// mountID returns the number that mountinfo gives fd's mount. statx tells it since Linux 5.8.
func mountID(fd int) (string, error) {
	var st unix.Statx_t
	err := unix.Statx(fd, "", unix.AT_EMPTY_PATH|unix.AT_STATX_DONT_SYNC, unix.STATX_MNT_ID, &st)
	if err == nil && st.Mask&unix.STATX_MNT_ID != 0 {
		return strconv.FormatUint(st.Mnt_id, 10), nil
	}
	info, err := node.Read("/proc/self/fdinfo/" + strconv.Itoa(fd))
	if err != nil {
		return "", err
	}
	for line := range strings.Lines(info) {
		if id, found := strings.CutPrefix(line, "mnt_id:"); found {
			return strings.TrimSpace(id), nil
		}
	}
	return "", errors.New("fdinfo does not name its mount")
}
