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
	files, err := source.Files()
	for _, f := range files {
		if err == nil || errors.Is(err, fs.ErrPermission) {
			err = source.Apply(f, settings)
		}
	}
	if err != nil && !errors.Is(err, fs.ErrPermission) {
		return nil, fmt.Errorf("loading config: %w", err)
	}
	return settings, nil
}
