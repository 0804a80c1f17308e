// Package username spares NSS a lookup for every request and record.
package username

import (
	"errors"
	"fmt"
	"sync"
	"time"

	"imp/internal/node/account"
)

const (
	lifetime = time.Minute
	capacity = 4096
)

// A Cache is safe for concurrent use. The zero value is empty.
type Cache struct {
	mu      sync.Mutex
	names   map[uint32]string
	expires time.Time
}

// Lookup returns a name up to a minute old, or "" for a uid that has none.
func (c *Cache) Lookup(uid uint32) (string, error) {
	c.mu.Lock()
	if now := time.Now(); now.After(c.expires) || len(c.names) >= capacity {
		c.names, c.expires = map[uint32]string{}, now.Add(lifetime)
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
