package config

import "testing"

// The manual has an empty value switch off an inherited key, such as webhook_file.
func TestAnEmptySecretFileNamesNone(t *testing.T) {
	for content, want := range map[string]string{"[a]\nkey_file =": "", "[a]\nkey = kept\nkey_file =": "kept"} {
		var got string
		kinds := []Kind{{Name: "a", Read: func(s *Section) { s.Secret("key", &got) }}}
		if err := Read(Input{Content: []byte(content)}, kinds, nil).Err(); err != nil || got != want {
			t.Errorf("%q gives %q, %v; want %q", content, got, err, want)
		}
	}
}
