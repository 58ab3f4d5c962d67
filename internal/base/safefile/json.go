package safefile

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
)

// ReadJSON returns the value in a file, or the zero value if there is no file. With an error it returns
// the fields that it could read, so that a caller can tell a newer format from damage.
func ReadJSON[T any](path string) (value T, err error) {
	content, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return value, nil
	}
	if err != nil {
		return value, err
	}
	if err := json.Unmarshal(content, &value); err != nil {
		return value, fmt.Errorf("%s is damaged: %w", path, err)
	}
	return value, nil
}

// WriteJSON replaces a file by a value and an ending, which is a newline or nothing, unless it holds just that.
// It makes the directory if need be.
func WriteJSON[T any](path string, mode fs.FileMode, value T, ending string) error {
	content, err := json.Marshal(value)
	if err != nil {
		return err
	}
	content = append(content, ending...)
	old, _ := os.ReadFile(path) // What cannot be read is replaced.
	if bytes.Equal(old, content) {
		return nil
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	return Write(path, mode, content)
}
