package signing

import (
	"errors"
	"fmt"
	"io/fs"

	"imp/internal/config"
)

// Settings reads the IMP's config for a program without privilege. It passes over
// what it may not read, and gives the defaults if that leaves nothing.
func Settings(source config.Source) (*config.Config, error) {
	settings := config.Default()
	for _, f := range source.Read() {
		if f.Err == nil {
			f.Err = settings.Merge(f.File, f.Data)
		}
		if f.Err != nil && !errors.Is(f.Err, fs.ErrPermission) {
			return nil, fmt.Errorf("loading config: %w", f.Err)
		}
	}
	return settings, nil
}
