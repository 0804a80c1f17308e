package privsep

import "golang.org/x/sys/unix"

// Discard frees a message that was cut short.
func Discard(c *Channel) { unix.Munmap(c.body[:cap(c.body)]) }

// SocketOf lets a test write raw bytes.
func SocketOf(c *Channel) int { return c.socket }
