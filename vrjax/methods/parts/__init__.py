"""What several methods share: the protocol, draws and epochs, averages, line searches, and estimates of cost."""
