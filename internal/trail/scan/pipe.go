package scan

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"strings"
	"syscall"
)

// A pipe is input that can be read only once, such as standard input.
type pipe struct {
	source
	needsWriter bool // it is a FIFO, which reads as empty until someone opens it to write
}

func openPipe(path string) (*pipe, error) {
	file, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	fromShell := strings.HasPrefix(path, "/dev/") || strings.HasPrefix(path, "/proc/")
	return &pipe{source: source{file: file}, needsWriter: !fromShell}, err
}

func (p *pipe) begin() (err error) {
	in := bufio.NewReader(p.file)
	p.pipe = in
	switch head, _ := in.Peek(magicSize); {
	case len(head) == 0 && p.needsWriter:
		return fmt.Errorf("%s is not a regular file, and nothing writes to it", p.file.Name())
	case decompressorOf(head) != nil:
		if p.pipe, err = decompressorOf(head)(in); err != nil {
			p.ended = true
			return fmt.Errorf("%s: %w", p.file.Name(), err)
		}
	}
	return nil
}

func (p *pipe) Line() ([]byte, error) {
	if p.pipe == nil {
		if err := p.begin(); err != nil {
			return nil, err
		}
	}
	for {
		if line, err := p.take(p.ended, maxPrinted); line != nil || err != nil {
			return line, err
		}
		if p.ended {
			return nil, io.EOF
		}
		if _, err := p.fill(maxPrinted); err != nil {
			return nil, err
		}
	}
}

func (p *pipe) Blame(cause error) *Damage { return p.blame(cause) }
func (p *pipe) rest() ([]byte, error)     { return nil, nil }
func (p *pipe) Close()                    { p.file.Close() }
