package cli

import (
	"errors"
	"fmt"
	"sync"
	"time"

	"imp/internal/node/account"
)

const (
	nameLifetime = time.Minute
	maxNames     = 1 << 15
)

// Names spares NSS a lookup for every record. It is safe for concurrent use, and
// the zero value is ready.
type Names struct {
	mu      sync.Mutex
	names   map[uint32]string
	expires time.Time
}

// Lookup returns a name up to a minute old, or "" for a uid that has none.
func (c *Names) Lookup(uid uint32) (string, error) {
	c.mu.Lock()
	if now := time.Now(); now.After(c.expires) || len(c.names) >= maxNames {
		c.names, c.expires = map[uint32]string{}, now.Add(nameLifetime)
	}
	name, known := c.names[uid]
	c.mu.Unlock()
	if known {
		return name, nil
	}
	user, err := account.ByID(uid)
	if err != nil && !errors.Is(err, account.ErrUnknown) {
		return "", fmt.Errorf("looking up uid %d: %w", uid, err)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.names[uid] = user.Name
	return user.Name, nil
}
