package logfile

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"

	"autoban/internal/base/lines"
	"autoban/watchers/filter"
)

// sampleSize is how much of the end of each file Check reads.
const sampleSize = 4 << 20

// A Sample tells what the ends of the files hold.
type Sample struct {
	Files, Lines int
	Recognised   int    // lines that the filter knows as its program's, failures or not
	NoAddress    int    // lines that would count, but leave the client's address in doubt
	Hint         string // why it may know none of a file's
}

// Check reads the end of each file. It fails if a pattern matches nothing or a file cannot be read.
func (w *Watcher) Check() (Sample, error) {
	var sample Sample
	var errs []error
	for _, pattern := range w.config.Patterns {
		if len(glob([]string{pattern})) > 0 {
			continue
		}
		if _, err := os.Stat(pattern); errors.Is(err, fs.ErrPermission) {
			errs = append(errs, withAdvice(err))
		} else {
			errs = append(errs, fmt.Errorf("no file matches %s: correct the path, or have the program log there", pattern))
		}
	}
	for _, path := range (&follower{Watcher: w}).match() {
		if !isDirectory(path) {
			errs = append(errs, withAdvice(sample.add(path, w.config.Filter)))
		}
	}
	if err := errors.Join(errs...); err != nil || sample.Files > 0 {
		return sample, err
	}
	return sample, errors.New("only directories and compressed files match: name the log itself")
}

func withAdvice(err error) error {
	if errors.Is(err, fs.ErrPermission) {
		return fmt.Errorf("%w: run autoban in the log's group, or with CAP_DAC_READ_SEARCH", err)
	}
	return err
}

func (s *Sample) add(path string, spec filter.Spec) error {
	handle, info, err := openRegular(path)
	if err != nil {
		return err
	}
	defer handle.Close()
	f, err := filter.New(spec)
	if err != nil {
		return err
	}
	s.Files++
	var survey filter.Survey
	splitter := lines.Splitter{Line: func(line []byte) {
		s.Lines++
		survey.Add(line)
		if f.Recognises(line) {
			s.Recognised++
		}
		if f.LacksAddress() {
			s.NoAddress++
		}
	}}
	start := enter(&splitter, handle, info.Size()-sampleSize)
	_, err = io.Copy(&splitter, io.NewSectionReader(handle, start, info.Size()-start))
	if s.Recognised > 0 {
		s.Hint = ""
	} else if s.Hint == "" {
		s.Hint = survey.Hint(spec)
	}
	return err
}
