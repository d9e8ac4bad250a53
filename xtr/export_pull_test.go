package xtr

func (n *Node) ReloadPull(next *PullConfig) error { return n.reloadPull(next) }
