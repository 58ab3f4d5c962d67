package fleet

import (
	"context"
	"fmt"
	"maps"
	"time"
)

func renamedLine(name string, at time.Time) string {
	return fmt.Sprintln("renamed", name, at.UnixMilli())
}

func retiredLine(name string) string { return "retired " + name + "\n" }

// wasNamed reports whether the records under a name are ones that this node has left behind.
func (m *memory) wasNamed(name string) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	_, was := m.formerNames[name]
	return was
}

// renamings returns when the node gave up each name under which Redis may still have records.
func (m *memory) renamings() map[string]time.Time {
	m.mu.Lock()
	defer m.mu.Unlock()
	return maps.Clone(m.formerNames)
}

// retire forgets a former name, and returns the line to append.
func (m *memory) retire(name string) string {
	m.mu.Lock()
	defer m.mu.Unlock()
	delete(m.formerNames, name)
	return retiredLine(name)
}

// yieldNames forgets the former names that are in use again, as when this host was cloned from another.
func (c *connection) yieldNames(ctx context.Context) error {
	renamings := c.memory.renamings()
	if len(renamings) == 0 {
		return nil
	}
	members, err := c.client.members(ctx, nil)
	for _, m := range members {
		at, was := renamings[m.Node]
		if was && m.Silence < (time.Since(at)-time.Second).Seconds() {
			c.remember(c.memory.retire(m.Node))
		}
	}
	return err
}

// retireNames takes the former names off the list of nodes, once their records are gone. Should a node have such
// a name after all, it misses its mark and writes its records again.
func (c *connection) retireNames(ctx context.Context) error {
	for name := range c.memory.renamings() {
		if err := c.client.HDel(ctx, nodesKey, name).Err(); err != nil {
			return err
		}
		if err := c.client.Del(ctx, markKey(name, 0)).Err(); err != nil {
			return err
		}
		c.remember(c.memory.retire(name))
	}
	return nil
}
