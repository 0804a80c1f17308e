package front

import (
	"strings"

	"golang.org/x/sys/unix"

	"imp/internal/glome"
	"imp/internal/privsep"
)

const maxAnswer = 1024

// prompt shows a challenge, and sends the monitor a code from the terminal,
// or from stdin if there is none. The monitor keeps the time.
func (f *front) prompt(challenge string) {
	f.log("this command needs approval; give an approver this challenge:")
	writeLine(unix.Stderr, challenge)
	f.log("enter the approver's code:")
	from := unix.Stdin
	if tty, err := unix.Open("/dev/tty", unix.O_RDONLY|unix.O_CLOEXEC, 0); err == nil {
		defer unix.Close(tty)
		from = tty
	}
	f.tell(privsep.Message{Kind: privsep.Answer, Text: sendable(f.readCode(from))})
}

// readCode returns the first line that is not blank: a stray Enter, or a paste
// that begins with one, must not spend the challenge's one attempt. It reads no
// further, since what follows is the command's.
func (f *front) readCode(from int) (line []byte) {
	b := make([]byte, 1)
	for range maxAnswer {
		if n, _ := f.read(from, b, never); n != 1 || b[0] == '\n' && glome.Trim(string(line)) != "" {
			break
		}
		line = append(line, b[0])
	}
	return line
}

// sendable makes any bytes fit for RFC 38, and keeps a wrong code wrong.
func sendable(line []byte) string {
	return strings.ReplaceAll(strings.ToValidUTF8(string(line), "?"), "\x00", "?")
}
